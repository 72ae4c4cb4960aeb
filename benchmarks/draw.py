"""The serving path: microseconds a request, and what the first request of a process pays.

python benchmarks/draw.py [--slots 10] [--candidates 50]
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np

from ope_core import Greedy, Mixture, Policy, Softmax, Swap, draw

REQUESTS, ROUNDS, BATCH = 300, 7, 10_000
POLICIES: dict[str, Callable[[np.ndarray, np.ndarray], Policy]] = {
    "softmax": lambda live, new: Softmax(live),
    "greedy, epsilon 0.05": lambda live, new: Greedy(live, 0.05),
    "swap": lambda live, new: Swap(live, 0.5),
    "live and a candidate": lambda live, new: Mixture([Greedy(live), Greedy(new)], [0.4, 0.6]),
    "those and a shuffle": lambda live, new: Mixture(
        [Greedy(live), Greedy(new), Greedy(live, 1, top_k=10)], [0.3, 0.6, 0.1]
    ),
}
FIRST = """
import sys, time
marks = [time.process_time()]
import numpy
marks.append(time.process_time())
from ope_core import Softmax, draw
marks.append(time.process_time())
draw(Softmax(numpy.arange(50.0)), 10, request_id="a")
marks.append(time.process_time())
print("numpy {:.0f} ms, ope_core {:.0f} ms, first draw {:.2f} ms".format(*1e3 * numpy.diff(marks)))
print("heavy imports:", sys.modules.keys() & {"numba", "scipy", "pandas", "sklearn"} or "none")
"""


def microseconds(call: Callable[[int], object], count: int) -> float:
    """The median over rounds of the CPU time a call."""
    rounds = []
    for _ in range(ROUNDS):
        began = time.process_time()
        for k in range(count):
            call(k)
        rounds.append(time.process_time() - began)
    return float(np.median(rounds)) * 1e6 / count


def row(make: Callable[[np.ndarray, np.ndarray], Policy], slots: int, width: int) -> list[float]:
    live, noise = np.random.default_rng(0).normal(size=(2, BATCH, width))
    new = live + 0.4 * noise
    made = [make(live[k], new[k]) for k in range(REQUESTS)]
    return [
        microseconds(lambda k: draw(made[k], slots, request_id=k), REQUESTS),
        microseconds(lambda k: draw(make(live[k], new[k]), slots, request_id=k), REQUESTS),
        microseconds(lambda k: draw(make(live, new), slots, seed=k), 1) / BATCH,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=10)
    parser.add_argument("--candidates", type=int, default=50)
    args = parser.parse_args()
    print("| Policy | One request | With making the policy | In a batch |\n|---|---|---|---|")
    for name, make in POLICIES.items():
        times = row(make, args.slots, args.candidates)
        print(f"| {name} | " + " | ".join(f"{x:.0f} µs" for x in times) + " |", flush=True)
    subprocess.run([sys.executable, "-c", FIRST], check=True)


if __name__ == "__main__":
    main()
