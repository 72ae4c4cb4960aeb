"""Hold `recommended`, or with --plan the planner's budget, to the truth in the worlds of people/.

python benchmarks/honesty.py SET [--seed 0] [--slates 50000] [--nights 4] [--world W] [--jobs 1]

Each world runs for one night under every logger, and for all the nights under one of them. Which
one rotates with the world and the seed; --logger runs that one alone.
"""

import argparse
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from multiprocessing import Pool
from pathlib import Path
from typing import TypeVar

import numpy as np

from ope_core import Evaluation, Mixture, Policy, PolicyResult, combine, evaluate
from ope_core.explore.parts import DESIGNS
from ope_core.explore.planning import Goal, Planner
from ope_core.scoring import Inputs

sys.path.insert(0, str(Path(__file__).parents[1]))  # a script sees only its own folder

from benchmarks.people import LOGGERS, SETS, World

T = TypeVar("T")

CLEAR = 0.03  # a change of this share should be called
ROUNDING = 1e-9  # a true lift of a smaller share is 0
BUDGET = 0.01
STAGES = ("First plan", "Second plan", "Third plan")
DRAWS = 2  # of a random part's slates for each request, which gives its cost to about ±0.1%


@dataclass(frozen=True)
class Run:
    name: str
    world: type[World]
    seed: int
    slates: int
    logger: str
    nights: int


@dataclass(frozen=True)
class Lift:
    """One candidate's result. `covers` and `width` are None where it has no estimate."""

    world: str
    nights: int
    truth: float  # as a share of the baseline's value
    verdict: str
    covers: bool | None
    width: float | None  # over a 50/50 A/B test's

    @property
    def right(self) -> bool:
        called = "better" if self.truth > 0 else "worse"
        return abs(self.truth) > ROUNDING and self.verdict == called

    @property
    def wrong(self) -> bool:
        return self.verdict in ("better", "worse") and not self.right


@dataclass(frozen=True)
class Night:
    result: Evaluation
    values: dict[str, float]  # the truth, by ranker
    totals: np.ndarray  # each slate's logged reward
    users: np.ndarray


def one_night(run: Run, number: int) -> Night:
    world = run.world(run.slates, run.seed, number)
    logger = world.logger(run.logger)
    slates = world.log(logger)
    result = evaluate(
        slates,
        world.policies,
        logger,
        metrics=world.metrics,
        baseline="live",
        estimators=["recommended"],
    )
    values = {name: world.value(name) for name in world.policies}
    users = world.keys if world.users is None else world.users
    return Night(result, values, world.metric.rewards(slates).sum(axis=1), users)


def ab_width(nights: list[Night]) -> float:
    """Of the 95% interval of a test that splits the same users in halves."""
    totals = np.concatenate([night.totals for night in nights])
    users = np.concatenate([night.users for night in nights])
    by_user = np.bincount(users, totals - totals.mean())
    return float(2 * 1.96 * 2 * np.linalg.norm(by_user) / len(totals))


def described(result: PolicyResult, base: float) -> str:
    def interval(found: object) -> str:
        lift, low, high = (getattr(found, k) / base for k in ("lift", "lift_low", "lift_high"))
        return f"{lift:+7.2%} [{low:+.2%}, {high:+.2%}]"

    estimate = interval(result["recommended"]) if "recommended" in result else "none"
    text = f"estimate {estimate}  {result.verdict}, by {result.evidence}"
    if check := result.check:
        text += f"  check by {check.by} {interval(check)} {check.status}"
    return text


def judged(run: Run, nights: list[Night]) -> Iterator[Lift]:
    results, yardstick = combine([night.result for night in nights]), ab_width(nights)
    values = {name: np.mean([night.values[name] for night in nights]) for name in results}
    base = values.pop("live")
    for name, value in values.items():
        result, truth = results[name], value - base
        covers = width = None
        if found := result.get("recommended"):
            slack = ROUNDING * base
            covers = bool(found.lift_low - slack <= truth <= found.lift_high + slack)
            width = (found.lift_high - found.lift_low) / yardstick
        lift = Lift(run.name, len(nights), truth / base, result.verdict, covers, width)
        label = f"{run.name}/{run.logger}"
        line = f"{label:24} {len(nights)} {name:12} truth {lift.truth:+7.2%}"
        line += f"  {described(result, base)}"
        if covers is False:
            line += "  MISSED"
        print(line + ("  WRONG" if lift.wrong else ""), flush=True)
        yield lift


def lifts_of(run: Run) -> list[Lift]:
    nights = [one_night(run, number) for number in range(run.nights)]
    return [lift for count in sorted({1, run.nights}) for lift in judged(run, nights[:count])]


def summary(lifts: list[Lift]) -> list[str]:
    def count(flags: list[bool]) -> str:
        return f"{sum(flags)} of {len(flags)}" + (f" ({np.mean(flags):.0%})" if flags else "")

    widths = [lift.width for lift in lifts if lift.width is not None]
    return [
        count([lift.covers for lift in lifts if lift.covers is not None]),
        f"{sum(lift.wrong for lift in lifts)} of {len(lifts)}",
        count([lift.right for lift in lifts if abs(lift.truth) >= CLEAR]),
        str(sum(lift.verdict == "unsupported" for lift in lifts)),
        f"{np.median(widths):.2f}" if widths else "",
    ]


def print_table(heads: list[str], rows: Iterable[list[str]]) -> None:
    print()
    for row in (heads, ["---"] * len(heads), *rows):
        print("|", " | ".join(row), "|")


def print_lifts(lifts: list[Lift]) -> None:
    rows = []
    for nights in sorted({lift.nights for lift in lifts}):
        some = [lift for lift in lifts if lift.nights == nights]
        for world in dict.fromkeys(lift.world for lift in some):
            rows.append([world, str(nights), *summary([x for x in some if x.world == world])])
        rows.append(["**All**", str(nights), *summary(some)])
    figures = ["Coverage", "Wrong verdicts", "Clear changes called", "Unsupported"]
    print_table(["World", "Nights", *figures, "Width over an A/B test's"], rows)


def true_cost(world: World, policy: Policy) -> float:
    """The share of the live ranker's value that it gives up. Only the slates are sampled."""
    values = [world.values(world.serve(policy)[0]).mean() for _ in range(DRAWS)]
    return float(1 - np.mean(values) / world.value("live"))


def costs_of(run: Run) -> list[str]:
    """Plan from the live ranker's log, then from a log of the combined design, and so on."""
    world = run.world(run.slates, run.seed)
    logger, cells = world.policies["live"], []
    goal = Goal(BUDGET, {}, unseen_worth=0.7, max_share=0.9, lift=0.01, horizon=None)
    for _ in STAGES:
        inputs = Inputs(world.log(logger), world.policies, logger)
        planner = Planner(inputs, baseline="live", metrics=world.metrics, goal=goal)
        parts = [part.policy for part in planner.parts]
        costs = np.array([true_cost(world, part) for part in parts])
        designs = {name: planner.shares(name, BUDGET) for name in DESIGNS}
        worst = max(shares @ costs for shares in designs.values() if shares is not None)
        shares = designs["combined"]
        logger = Mixture([parts[k] for k in np.flatnonzero(shares)], shares[shares > 0])
        cells.append(f"{worst:+.2%} ({1 - shares[0]:.0%})")
    print(run.name, *cells, flush=True)
    return [run.name, *cells]


def runs_of(args: argparse.Namespace) -> Iterator[Run]:
    for number, (name, world) in enumerate(SETS[args.set].items()):
        if args.world and name not in args.world:
            continue
        longest = args.logger or LOGGERS[(number + args.seed) % len(LOGGERS)]
        for logger in [longest] if args.logger or args.plan else LOGGERS:
            nights = args.nights if logger == longest else 1
            yield Run(name, world, 100 * args.seed + number, args.slates, logger, nights)


def mapped(function: Callable[[Run], T], runs: Iterable[Run], jobs: int) -> list[T]:
    if jobs == 1:
        return [function(run) for run in runs]
    with Pool(jobs) as pool:
        return pool.map(function, runs, chunksize=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", choices=SETS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--slates", type=int, default=50_000, help="a night")
    parser.add_argument("--nights", type=int, default=4)
    parser.add_argument("--world", action="append", help="only this one; may be repeated")
    parser.add_argument("--logger", choices=LOGGERS)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--plan", action="store_true", help=f"true costs of a {BUDGET:.0%}% budget")
    args = parser.parse_args()
    if set(args.world or ()) - set(SETS[args.set]):
        parser.error(f"the worlds of {args.set} are {', '.join(SETS[args.set])}")
    if args.plan:
        print("The true cost of the dearest design (and the share of requests that explore)")
        print_table(["World", *STAGES], mapped(costs_of, runs_of(args), args.jobs))
    else:
        print_lifts([lift for run in mapped(lifts_of, runs_of(args), args.jobs) for lift in run])


if __name__ == "__main__":
    main()
