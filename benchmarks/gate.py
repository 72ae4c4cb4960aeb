"""How often the gate blocks a healthy night, and how often it catches a faulty one.

    python benchmarks/gate.py [--nights 200] [--slates 10000] [--only TEXT]

docs/concepts/accuracy.md sums up its two tables. Each night is judged twice: with the logging
policy declared, and without.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ope_core.data.slates import Slates
from ope_core.diagnostics.calibration import judge_propensities, tally_propensities
from ope_core.diagnostics.support import summarise_support, tally_support
from ope_core.policies import Greedy, Mixture, Policy, Softmax, Uniform

SHAPES = [(4, 8), (5, 20), (10, 50)]  # slots and candidates, by turns


@dataclass
class Night:
    """Requests with scores, and two candidate policies: one near the logger and one unrelated."""

    rng: np.random.Generator
    blank: Slates
    live: np.ndarray
    price: np.ndarray
    targets: dict[str, Policy]

    @classmethod
    def draw(cls, seed: int, n: int) -> "Night":
        rng = np.random.default_rng(seed)
        slots, width = SHAPES[seed % len(SHAPES)]
        live, noise, price = rng.normal(size=(3, n, width))
        items = np.where(np.arange(slots) < rng.integers(2, slots + 1, (n, 1)), 0, -1)
        blank = Slates(items, np.zeros(items.shape), n_candidates=width, keys=rng.permutation(n))
        targets = {"near": Softmax(0.8 * live + 0.4 * noise), "other": Softmax(noise, 2.0)}
        return cls(rng, blank, live, price, targets)

    def serve(self, server: Policy, logged_as: Policy | None = None) -> Slates:
        items = server.sample(self.blank, self.rng.random(self.blank.items.shape))
        return self.log(items, logged_as or server)

    def log(self, items: np.ndarray, policy: Policy) -> Slates:
        slates = self.blank.replace(items=items)
        return slates.replace(propensities=policy.conditionals(slates))


Log = tuple[Slates, Policy]  # and the logging policy that its owner would declare


def served(logger: Callable[[np.ndarray], Policy]) -> Callable[[Night], Log]:
    return lambda night: (night.serve(logger(night.live)), logger(night.live))


def rounded(night: Night) -> Log:
    slates, logger = served(Softmax)(night)
    p = np.maximum(slates.propensities.round(4), 1e-4).astype(np.float32)
    return slates.replace(propensities=p), logger


def with_features(night: Night) -> Log:
    slates, logger = served(Softmax)(night)
    return slates.replace(item_features=np.dstack([night.price, night.live])), logger


def sticky_users(night: Night) -> Log:
    """Users return to the same request and the server seeds by user; one bot has 20% of slates."""
    slates, logger = served(Softmax)(night)
    n = len(slates)
    users = np.where(night.rng.random(n) < 0.2, 0, night.rng.integers(n // 20, size=n))
    return subset(night, slates, logger, users, users=users, keys=np.arange(n))


def down_sampled(night: Night) -> Log:
    """Slates with a click are all kept, and clicks favour high scores. Of the others, a tenth."""
    slates, logger = served(Softmax)(night)
    first = night.live[np.arange(len(slates)), slates.items[:, 0]]
    clicked = night.rng.random(len(slates)) < 0.3 / (1 + np.exp(-2 * (first - 1)))
    rows = np.flatnonzero(clicked | (night.rng.random(len(slates)) < 0.1))
    return subset(night, slates, logger, rows, weights=np.where(clicked[rows], 1.0, 10.0))


def subset(night: Night, slates: Slates, logger: Policy, rows: np.ndarray, **changes) -> Log:
    night.targets = {name: policy.take(rows) for name, policy in night.targets.items()}
    return slates.take(rows).replace(**changes), logger.take(rows)


def tiny(night: Night) -> Log:
    return subset(night, *served(Softmax)(night), np.arange(night.rng.integers(2, 101)))


def slot_level(night: Night) -> Log:
    slates, logger = served(Softmax)(night)
    rows, positions = np.arange(len(slates)), night.rng.integers(slates.lengths)
    return Slates(
        slates.items[rows, positions, None],
        np.zeros((len(slates), 1)),
        marginal_propensities=logger.marginals(slates)[rows, positions, None],
        positions=positions,
        n_candidates=slates.n_candidates,
    ), logger


def stale(
    server: Callable[[np.ndarray], Policy], logger: Callable[[np.ndarray], Policy] = Softmax
) -> Callable[[Night], Log]:
    return lambda night: (night.serve(server(night.live), logger(night.live)), logger(night.live))


def reranked(by: str, recomputed: bool, feature: bool = False) -> Callable[[Night], Log]:
    """The sampled slate is sorted. Propensities move with their items, or are computed after."""

    def fault(night: Night) -> Log:
        slates, logger = served(Softmax)(night)
        key = np.take_along_axis(getattr(night, by), slates.items, axis=1)
        order = np.argsort(np.where(slates.shown, -key, np.inf), axis=1)
        items, p = (np.take_along_axis(x, order, 1) for x in (slates.items, slates.propensities))
        moved = slates.replace(items=items, propensities=p)
        log = night.log(items, logger) if recomputed else moved
        return log.replace(item_features=night.price[:, :, None]) if feature else log, logger

    return fault


def wrong_kind(values: Callable[[Slates, Policy], np.ndarray]) -> Callable[[Night], Log]:
    def fault(night: Night) -> Log:
        slates, logger = served(Softmax)(night)
        return slates.replace(propensities=values(slates, logger)), logger

    return fault


def conditional_as_marginal(night: Night) -> Log:
    slates, logger = served(Softmax)(night)
    return slates.replace(propensities=None, marginal_propensities=slates.propensities), logger


def by_device(night: Night) -> Log:
    """Phones get two slots, and a sharper logger with other favourites than desktops have."""
    phone = night.rng.random((len(night.blank), 1)) < 0.6
    slots = np.arange(night.blank.n_slots)
    night.blank = night.blank.replace(items=np.where(phone & (slots >= 2), -1, 0))
    night.live = np.where(phone, 2 * night.live + night.price[0], night.live)
    return with_features(night)


def by_context(night: Night) -> Log:
    """Requests with a strong favourite get short slates, and never show two of the items."""
    rank = night.live.max(axis=1).argsort().argsort()[:, None] / len(night.blank)
    slots = np.arange(night.blank.n_slots)
    night.blank = night.blank.replace(items=np.where(slots < (1 - rank) * len(slots), 0, -1))
    night.live = np.where((rank > 0.5) & (np.arange(night.live.shape[1]) < 2), -np.inf, night.live)
    return served(Softmax)(night)


def by_candidates(night: Night) -> Log:
    """A slate is full unless the candidates run out."""
    slots, width = night.blank.n_slots, night.live.shape[1]
    count = night.rng.integers(1, min(2 * slots, width) + 1, (len(night.blank), 1))
    items = np.where(np.arange(slots) < count, 0, -1)
    night.blank = night.blank.replace(items=items, candidates=np.arange(width) < count)
    return with_features(night)


def viewed(
    leave: float, logger: Callable[[np.ndarray], Policy] = Softmax, declared: bool = False
) -> Callable[[Night], Log]:
    """People stop after 20% of slots, and after `leave` of those that the other policy likes."""

    def log(night: Night) -> Log:
        night.blank = night.blank.replace(items=np.zeros(night.blank.items.shape))
        slates, policy = served(logger)(night)
        liked = np.take_along_axis(night.targets["other"].scores, slates.items, axis=1) > 0
        stops = night.rng.random(liked.shape) < np.where(liked, leave, 0.2)
        items = np.where(stops.cumsum(axis=1) - stops > 0, -1, slates.items)
        return slates.replace(items=items, viewed_only=declared), policy

    return log


def switched_off(night: Night) -> Log:
    return night.serve(Greedy(night.live)), Softmax(night.live)


HEALTHY = {
    "Softmax": served(Softmax),
    "Sharp softmax (temperature 0.3)": served(lambda s: Softmax(s, 0.3)),
    "Epsilon-greedy, 0.1": served(lambda s: Greedy(s, 0.1)),
    "Uniform, with repeats": served(lambda s: Uniform(repeats=True)),
    "Softmax over the top 6": served(lambda s: Softmax(s, top_k=6)),
    "90% fixed ranking, 10% uniform": served(lambda s: Mixture([Greedy(s), Uniform()], [9, 1])),
    "No exploration": served(Greedy),
    "Rounded to 4 decimals, single precision": rounded,
    "Randomised by user, with a bot": sticky_users,
    "Down-sampled by outcome": down_sampled,
    "With item features": with_features,
    "Slot-level, marginal": slot_level,
    "2 to 100 slates": tiny,
    "Lengths: by device": by_device,
    "Lengths: by the request's scores": by_context,
    "Lengths: by the number of candidates": by_candidates,
    "Lengths: viewed slots only, declared": viewed(0.6, declared=True),
}
FAULTS = {
    "Temperature: served at 0.5, logged at 1": stale(lambda s: Softmax(s, 0.5)),
    "Temperature: served at 0.8": stale(lambda s: Softmax(s, 0.8)),
    "Temperature: served at 1.25": stale(lambda s: Softmax(s, 1.25)),
    "Temperature: served at 2": stale(lambda s: Softmax(s, 2.0)),
    "Re-ranker: by score, propensities moved along": reranked("live", recomputed=False),
    "Re-ranker: by score, propensities recomputed": reranked("live", recomputed=True),
    "Re-ranker: by price, propensities moved along": reranked("price", recomputed=False),
    "Re-ranker: by price, propensities recomputed": reranked("price", recomputed=True),
    "Re-ranker: the same, price an item feature": reranked("price", recomputed=True, feature=True),
    "Kind: prefix as conditional": wrong_kind(lambda s, _: s.propensities.cumprod(axis=1)),
    "Kind: whole-slate as conditional": wrong_kind(
        lambda s, _: s.propensities.prod(axis=1, keepdims=True).repeat(s.n_slots, axis=1)
    ),
    "Kind: marginal as conditional": wrong_kind(lambda s, logger: logger.marginals(s)),
    "Kind: conditional as marginal": conditional_as_marginal,
    "Lost exploration: greedy, logged as softmax": stale(Greedy),
    "Lost exploration: epsilon 0, logged as 0.1": stale(Greedy, lambda s: Greedy(s, 0.1)),
    "Lost exploration: greedy, logged truly": switched_off,
}
UNDECLARED_VIEWS = {
    "Lengths: 60% stop after some items, 20% after others": viewed(0.6),
    "Lengths: 30% and 20%": viewed(0.3),
    "Lengths: 60% and 20%, epsilon-greedy at 0.1": viewed(0.6, lambda s: Greedy(s, 0.1)),
}


def judge(slates: Slates, targets: dict[str, Policy], logger: Policy | None) -> tuple[bool, bool]:
    """Whether the night is blocked, and whether it is blocked or every policy is unsupported."""
    supports = {name: tally_support(slates, policy, logger) for name, policy in targets.items()}
    findings = judge_propensities(tally_propensities(slates, logger), supports)
    blocked = any(not f.passed and f.consequence == "block" for f in findings)
    return blocked, blocked or not any(summarise_support(t).supported for t in supports.values())


def rates(make: Callable[[Night], Log], nights: int, n: int) -> np.ndarray:
    """Blocked and stopped, with the logger declared and then without."""
    outcomes = []
    for seed in range(nights):
        night = Night.draw(seed, n)
        slates, logger = make(night)
        outcomes.append(judge(slates, night.targets, logger) + judge(slates, night.targets, None))
    return np.sum(outcomes, axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nights", type=int, default=200)
    parser.add_argument("--slates", type=int, default=10_000)
    parser.add_argument("--only", default="", help="run the rows whose name contains this")
    args = parser.parse_args()
    columns = "Declared: blocked | or unsupported | Not declared: blocked | or unsupported"
    for title, rows in (("Healthy night", HEALTHY), ("Fault", FAULTS | UNDECLARED_VIEWS)):
        print(f"\n| {title} | {columns} |\n|---|---|---|---|---|")
        for name, make in rows.items():
            if args.only in name:
                shares = rates(make, args.nights, args.slates) / args.nights
                print(f"| {name} | " + " | ".join(f"{s:.1%}" for s in shares) + " |", flush=True)


if __name__ == "__main__":
    main()
