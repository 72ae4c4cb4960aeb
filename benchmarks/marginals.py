"""Softmax marginals without repeats: slates a second on one core, beside plain numpy.

python benchmarks/marginals.py [--slates 20000] [--slots 10] [--candidates 50]
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from ope_core.data.slates import Slates
from ope_core.policies import Greedy, Softmax

PLAIN_SLATES = 1000
CHUNK = 25  # slates at a time, which keeps numpy's arrays in cache


def plain_marginals(scores: np.ndarray, items: np.ndarray, nodes: int = 64) -> np.ndarray:
    """The same integral in plain numpy, on nodes evenly spaced in log t."""
    n, slots = items.shape
    rates = np.exp(scores - scores.max(axis=1, keepdims=True))
    slowest = np.sort(rates, axis=1)[:, : 1 - slots].sum(axis=1)
    log_t = np.linspace(
        np.log(3e-4 / rates.sum(axis=1)), np.log(4 * slots / slowest), nodes, axis=1
    )
    x = rates[:, :, None] * np.exp(log_t)[:, None]
    rung = -np.expm1(-x)
    shown = np.arange(n)[:, None], items
    own_x, own = x[shown], rung[shown]
    rung[shown] = 0

    def add(counts: np.ndarray, q: np.ndarray) -> np.ndarray:
        moved = counts * q
        counts = counts - moved
        counts[1:] += moved[:-1]
        return counts

    none = np.zeros((slots, n, nodes))
    none[0] = 1
    above, below = none, [none]
    for item in range(scores.shape[1]):
        above = add(above, rung[:, item])
    for slot in range(slots - 1, 0, -1):
        below.append(add(below[-1], own[:, slot]))
    out = np.empty((n, slots))
    for slot in range(slots):
        others = (above[: slot + 1] * below.pop()[slot::-1]).sum(axis=0)
        out[:, slot] = (own_x[:, slot] * (1 - own[:, slot]) * others).sum(axis=1)
        above = add(above, own[:, slot])
    out *= log_t[:, 1:2] - log_t[:, :1]
    out[:, 0] = rates[shown][:, 0] / rates.sum(axis=1)
    return out


def chunked(scores: np.ndarray, items: np.ndarray, nodes: int = 64) -> np.ndarray:
    parts = (slice(start, start + CHUNK) for start in range(0, PLAIN_SLATES, CHUNK))
    return np.vstack([plain_marginals(scores[rows], items[rows], nodes) for rows in parts])


def rate(work: Callable[[], object], slates: int, repeats: int = 7) -> float:
    """The median of slates per second of CPU time, after one call that compiles."""
    work()
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    return slates / float(np.median(seconds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slates", type=int, default=20_000)
    parser.add_argument("--slots", type=int, default=10)
    parser.add_argument("--candidates", type=int, default=50)
    args = parser.parse_args()
    n = max(args.slates, PLAIN_SLATES)
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(n, args.candidates))

    def served(temperature: float) -> Slates:
        items = np.argsort(-scores / temperature - rng.gumbel(size=scores.shape))[:, : args.slots]
        return Slates(items, np.zeros(items.shape))

    slates, softmax = served(1.0), Softmax(scores)
    ours = rate(partial(softmax.marginals, slates), n)
    plain = rate(partial(chunked, scores, slates.items), PLAIN_SLATES)
    fine = chunked(scores, slates.items, nodes=512)
    error = np.abs(softmax.marginals(slates)[:PLAIN_SLATES] - fine).max()
    plain_error = np.abs(chunked(scores, slates.items) - fine).max()
    print(f"softmax marginals      {ours:>9,.0f} slates/s, off by {error:.0e} from 512 nodes")
    print(f"plain numpy, 64 nodes  {plain:>9,.0f} slates/s, off by {plain_error:.0e}")
    print(f"ratio                  {ours / plain:>9.1f}")
    others = {
        "temperature 0.3": partial(Softmax(scores, 0.3).marginals, served(0.3)),
        "temperature 0.0001": partial(Softmax(scores, 1e-4).marginals, served(1e-4)),
        "greedy marginals": partial(Greedy(scores, 0.1).marginals, slates),
        "softmax conditionals": partial(softmax.conditionals, slates),
        "softmax rollouts": partial(softmax.sample, slates, rng.random(slates.items.shape)),
    }
    for name, work in others.items():
        print(f"{name:<22} {rate(work, n):>9,.0f} slates/s")


if __name__ == "__main__":
    main()
