"""Plan from a deterministic log, serve the best design through `draw`, and hold it to the truth.

python benchmarks/plan.py [--slates 100000] [--seed 0] [--no-evaluation] [WORLD ...]

Widths are shares of a 50/50 A/B test's. The design `insert` gives the last two slots to items that
a candidate would show and the live ranker would not. It loses, so `plan` does not offer it.
"""

import argparse
from dataclasses import dataclass, field, replace
from typing import Any
from unittest.mock import patch

import numpy as np

from ope_core import Greedy, draw, evaluate, plan
from ope_core.explore import parts
from ope_core.policies.scored import ranks
from ope_core.simulate.production import WORLDS, Production, leaving

CASES = {"position": Production(), "cascade": Production(leaving)} | {
    name: WORLDS[name] for name in ("grid", "hidden-variety", "hidden-context", "one-choice")
}
CANDIDATES = ("better", "worse", "baited")


@dataclass(frozen=True)
class Serving(Production):
    """The same requests, on which the live ranker shows `items`."""

    items: Any = field(default=None, compare=False)

    def _rankers(self, *given: Any) -> dict[str, np.ndarray]:
        table = np.zeros((self.n, self.candidates))
        np.put_along_axis(table, self.items, np.arange(self.slots, 0, -1) / self.slots, axis=1)
        return super()._rankers(*given) | {"live": table}


def with_inserts(requests: Any, baseline: Any, candidates: Any, logger: Any) -> list[parts.Part]:
    offered, live, slots = [], ranks(baseline.scores), requests.n_slots
    for name, policy in candidates.items():
        theirs = ranks(policy.scores)
        new = ranks(np.where((theirs < slots) & (live >= slots), -theirs, -np.inf))
        places = np.where((new == 0) | (new == 1), slots - 2.5 + new / 4, live)
        offered.append(parts.Part("insert", Greedy(-places), name))  # type: ignore[arg-type]
    return parts.parts_on_offer(requests, baseline, candidates, logger) + offered


def measure(world: Production, seed: int, evaluated: bool) -> None:
    log = world.log(np.random.default_rng(seed))
    policies, base = {k: log.policies[k] for k in ("live", *CANDIDATES)}, log.values["live"]
    with (
        patch("ope_core.explore.planning.parts_on_offer", with_inserts),
        patch.dict(parts.DESIGNS, {"insert": ("insert",)}),
    ):
        designs = plan(log.slates, policies, log.logging, baseline="live", budget=0.01)
    ab_test = designs[0].ab_test["better"].half_width
    for design in designs:
        widths = " ".join(f"{k} {width / ab_test:.2f}" for k, width in design.half_width.items())
        print(f"  {design.name:17} {widths}")

    best = designs[0]
    items, propensities = draw(best.policy, world.slots, seed)
    served = Serving(**vars(world), items=items).log(np.random.default_rng(seed))
    assert (served.slates.items == items).all()
    cost = best.costs["reward"]
    print("  best:", ", ".join(f"{part.candidate or part.kind} {w:.0%}" for part, w in best.parts))
    print(
        f"  cost: true {1 - served.values['live'] / base:+.2%}, expected {cost.expected:+.2%}, "
        f"at most {cost.high:+.2%}, worst {cost.worst:+.2%}",
        flush=True,
    )
    if not evaluated:
        return
    slates = served.slates.replace(propensities=propensities)
    result = evaluate(slates, policies, best.policy, baseline="live", estimators=["recommended"])
    for name in CANDIDATES:
        e, truth = result[name]["recommended"], log.values[name] - base
        half = (e.lift_high - e.lift_low) / 2 / base
        print(
            f"  {name}: truth {truth / base:+.1%}, estimate {e.lift / base:+.1%} ± {half:.1%} "
            f"({result[name].verdict}, by {result[name].evidence}), covers "
            f"{e.lift_low <= truth <= e.lift_high}; width {half / ab_test:.2f}, "
            f"{half / best.half_width[name]:.2f} times the one foreseen",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("worlds", nargs="*", default=["position", "cascade"], help=str(list(CASES)))
    parser.add_argument("--slates", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-evaluation", action="store_true")
    args = parser.parse_args()
    for name in args.worlds:
        print(name)
        world = replace(CASES[name], n=args.slates, logger="fixed")
        measure(world, args.seed, not args.no_evaluation)


if __name__ == "__main__":
    main()
