"""`plan`: from today's log, the ways to explore within a budget, and what each would buy."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from ope_core.corrections.models import FEWEST_REWARDS
from ope_core.data.arrays import Array, floats
from ope_core.data.hashing import mix
from ope_core.data.metrics import SIGN, Metric, as_sums
from ope_core.data.slates import Slates
from ope_core.diagnostics.calibration import PropensityLimits
from ope_core.errors import InputError, nearest
from ope_core.evaluation import Evaluation, default_metrics, evaluate
from ope_core.explore.costs import Cost, cost_of
from ope_core.explore.parts import DESIGNS, Part, can_be_planned, parts_on_offer
from ope_core.explore.rehearsal import MOST_NIGHTS, SLATES, Rehearsal
from ope_core.explore.shares import shares_within
from ope_core.inference.jackknife import LEVEL, Z
from ope_core.inference.sequential import Look
from ope_core.model.requests import declared_curve
from ope_core.policies import Mixture, Policy
from ope_core.policies.padding import padded, with_candidates
from ope_core.policies.served import as_served
from ope_core.q.fitted import require_baseline
from ope_core.scoring import Inputs

SAMPLE = 100_000  # the most slates on which costs are measured
MOST_CANDIDATES = 10
POWER = 0.8
BESIDE = 0.15  # what another part counts for in a design that serves the candidates


@dataclass(frozen=True)
class ABTest:
    """One candidate against the baseline, each on half of all requests."""

    costs: Mapping[str, Cost]
    half_width: float
    nights: int | None


@dataclass(frozen=True)
class Design:
    """A way to explore. Costs, widths and lifts are shares of the baseline's value.

    policy: the logger, on the requests of the plan. parts: what it mixes, with their shares.
    cost: the most that it should give up of the primary metric, which the budget bounds.
    costs: by metric, with their intervals. A metric that has no model is left out.
    half_width: by candidate, of its lift's 95% interval after one night; inf if it would stay
        unsupported.
    nights: until the check confirms it, 4 times in 5, if the lift is `lifts`. None is more than a
        year. A verdict often comes sooner.
    """

    name: str
    policy: Policy = field(repr=False)
    parts: tuple[tuple[Part, float], ...] = field(repr=False)
    cost: float
    costs: Mapping[str, Cost]
    half_width: Mapping[str, float]
    nights: Mapping[str, int | None]
    lifts: Mapping[str, float]
    ab_test: Mapping[str, ABTest] = field(repr=False)


def plan(
    slates: Slates,
    policies: Mapping[str, Policy],
    logging: Policy | None = None,
    *,
    baseline: str | None = None,
    budget: float = 0.01,
    metrics: Mapping[str, Metric] | None = None,
    tolerated_loss: Mapping[str, float] | None = None,
    unseen_worth: float = 0.7,
    max_share: float = 0.9,
    traffic: float | None = None,
    lift: float = 0.01,
    horizon: int | None = None,
    position_bias: ArrayLike | None = None,
) -> list[Design]:
    """Loggers that would tell `policies` from the baseline within `budget`, the best first.

    The best serves every candidate. Plan again from its log: shares grow as costs are measured.

    logging: the policy that made the log, which need not explore. By default the baseline.
    baseline: one of `policies`, the live ranker. By default `logging`.
    budget: the share of the first of `metrics` that exploring may give up.
    tolerated_loss: the same for other metrics, by name.
    unseen_worth: the budget holds if the items that the logger does not show earn this share of
        the usual, and those unlike any shown earn nothing.
    max_share: the most of the requests that may be served by anything but the baseline.
    traffic: slates a night. By default as many as `slates`.
    lift: nights are for the lift that the model expects, or for this one if that is smaller.
    horizon: as for `combine`. Without it the nights are for one reading at their end.
    """
    planner = Planner(
        Inputs(slates, policies, logging),
        baseline=baseline,
        metrics=metrics,
        goal=Goal(budget, tolerated_loss or {}, unseen_worth, max_share, lift, horizon),
        traffic=traffic,
        position_bias=position_bias,
    )
    return planner.designs()


@dataclass(frozen=True)
class Goal:
    """As the arguments of `plan`."""

    budget: float
    tolerated_loss: Mapping[str, float]
    unseen_worth: float
    max_share: float
    lift: float
    horizon: int | None

    def __post_init__(self) -> None:
        for name in ("budget", "max_share", "lift"):
            if not 0 < floats(name, value := getattr(self, name), ()) < 1:
                raise InputError(f"{name} must be above 0 and below 1, as 0.01 for 1%, not {value}")
        losses = {f"tolerated_loss[{name!r}]": x for name, x in self.tolerated_loss.items()}
        for name, value in {"unseen_worth": self.unseen_worth, **losses}.items():
            if not 0 <= floats(name, value, ()) <= 1:
                raise InputError(f"{name} must be from 0 to 1, not {value}")
        Look(horizon=self.horizon)


class Planner:
    """Fits and prices once, so that further budgets are cheap."""

    def __init__(
        self,
        inputs: Inputs,
        *,
        baseline: str | None,
        metrics: Mapping[str, Metric] | None,
        goal: Goal,
        traffic: float | None = None,
        position_bias: ArrayLike | None = None,
    ) -> None:
        slates, policies, logging = inputs.slates, inputs.policies, inputs.logging
        metrics = default_metrics(slates) if metrics is None else metrics
        _check(inputs, baseline, metrics, goal, traffic)
        live = logging if baseline is None else policies[baseline]
        assert live is not None
        logging = logging or live
        slates = with_candidates(slates, *policies.values(), logging)
        self.goal, self.primary = goal, next(iter(metrics))
        self.candidates = [name for name in policies if name != baseline]

        for name, policy in {**policies, "logging": logging}.items():
            if not can_be_planned(slates.as_served(), policy):
                raise InputError(
                    f"{name!r} cannot be planned for, as that needs both its slates and its "
                    "item-position probabilities. Give a greedy or a softmax policy; where slots "
                    "have limits of eligibility, a greedy one without epsilon"
                )
        explores = None if logging is live or logging.is_fixed else logging
        candidates = {name: policies[name] for name in self.candidates}
        self.parts = parts_on_offer(slates.as_served(), live, candidates, explores)

        rows = np.argsort(mix(~slates.keys), kind="stable")[:SAMPLE]
        curve = None if position_bias is None else declared_curve(position_bias, slates)
        # Parts go by their numbers, so the baseline is "0" and the candidates follow.
        numbered = {str(at): part.policy for at, part in enumerate(self.parts)}
        few = rows[:SLATES]
        offered = {at: policy.take(few) for at, policy in numbered.items()}
        self._few = log = padded(slates.take(few), offered, logging.take(few))
        assert log.logging is not None
        requests = _served(log.slates, log.logging)
        results = evaluate(
            slates.take(rows),
            {at: policy.take(rows) for at, policy in numbered.items()},
            logging.take(rows),
            metrics=metrics,
            estimators=["recommended"],
            baseline="0",
            position_bias=curve,
        )
        self._costs = _costs(results, _with_rewards(slates, metrics), goal)
        traffic = traffic or len(slates)
        logged = results.on_policy[self.primary]
        self._arm_sd = logged.se / logged.value * (len(rows) / traffic) ** 0.5
        expected = -SIGN[metrics[self.primary].better] * self._costs[self.primary][self._own, 0]
        self._lifts = np.copysign(np.maximum(np.abs(expected), goal.lift), expected)
        self._rehearsal = Rehearsal(
            requests,
            log.logging,
            {at: log.policies[at] for at in map(str, [0, *self._own])},
            baseline="0",
            metrics={name: metrics[name] for name in metrics[self.primary].ratio or [self.primary]},
            traffic=traffic,
            position_bias=curve,
        )

    def designs(self) -> list[Design]:
        """The best first. Of those that come out as the same logger, the first is kept."""
        found: dict[tuple[float, ...], Design] = {}
        for name in DESIGNS:
            shares = self.shares(name, self.goal.budget)
            if shares is not None and tuple(shares) not in found:
                found[tuple(shares)] = self._foresee(name, shares)
        return sorted(found.values(), key=_shortcomings)

    def design(self, name: str, budget: float) -> Design | None:
        """None if it has nothing to mix with the baseline."""
        shares = self.shares(name, budget)
        return None if shares is None else self._foresee(name, shares)

    @property
    def _own(self) -> list[int]:
        """The candidates' places among the parts."""
        return list(range(1, len(self.candidates) + 1))

    def shares(self, name: str, budget: float) -> Array | None:
        """(parts,) of the requests, or None if the design has nothing to mix with the baseline."""
        kinds = DESIGNS[name]
        others = BESIDE if "candidate" in kinds else 1.0
        worth = np.array([(p.kind in kinds) * (1.0 if p.candidate else others) for p in self.parts])
        if not worth.any():
            return None
        most = {self.primary: budget} | dict(self.goal.tolerated_loss)
        most[self.primary] = min(budget, most[self.primary])
        costs = np.array([self._costs[metric][:, 2] for metric in most])
        return shares_within(worth, costs, np.array([*most.values()]), self.goal.max_share)

    def _foresee(self, name: str, shares: Array) -> Design:
        """For `shares` (parts,) of the requests."""
        parts = tuple((part, float(w)) for part, w in zip(self.parts, shares, strict=True) if w)
        policy = Mixture([part.policy for part, _ in parts], [share for _, share in parts])
        logger = Mixture(list(self._few.policies.values()), shares)
        rehearsed, costs = self._rehearsal.of(logger), self._costs_of(shares)
        widths, nights, lifts, tests = {}, {}, {}, {}
        for at, candidate, lift in zip(self._own, self.candidates, self._lifts, strict=True):
            found, halves = rehearsed[str(at)], np.eye(len(shares))[at] / 2
            widths[candidate], lifts[candidate] = found.half_width, float(lift)
            nights[candidate] = self._nights(lift, found.check_se, len(self.candidates))
            sd = 2 * self._arm_sd
            tests[candidate] = ABTest(self._costs_of(halves), Z * sd, self._nights(lift, sd, 1))
        cost = costs[self.primary].high
        return Design(name, policy, parts, cost, costs, widths, nights, lifts, tests)

    def _costs_of(self, shares: Array) -> dict[str, Cost]:
        return {metric: Cost(*(shares @ table).tolist()) for metric, table in self._costs.items()}

    def _nights(self, lift: float, se: float, comparisons: int) -> int | None:
        """`se` is that of one night."""
        alpha, power = (1 - LEVEL) / comparisons, NormalDist().inv_cdf(POWER)
        for nights in range(1, MOST_NIGHTS + 1):
            if (Z + power) * se <= abs(lift) * nights**0.5:  # no look is more lenient than one
                bar = Look((1.0,) * nights, self.goal.horizon).critical_value(alpha)
                if (bar + power) * se <= abs(lift) * nights**0.5:
                    return nights
        return None


def _shortcomings(design: Design) -> tuple[int, int, float]:
    """Less is better: by the candidates that it serves and judges, then by its widest interval."""
    served = sum(part.candidate is not None for part, _ in design.parts)
    judged = [width for width in design.half_width.values() if width < np.inf]
    return -served, -len(judged), max(judged, default=0.0)


def _with_rewards(slates: Slates, metrics: Mapping[str, Metric]) -> dict[str, Metric]:
    """The metrics that have enough rewards to be priced."""
    sums = as_sums(slates, metrics)[1]
    paid = {name: np.count_nonzero(metrics[name].rewards(slates)) for name in sums}
    return {
        name: metric
        for name, metric in metrics.items()
        if all(paid[part] >= FEWEST_REWARDS for part in metric.ratio or [name])
    }


def _costs(results: Evaluation, metrics: Mapping[str, Metric], goal: Goal) -> dict[str, Array]:
    """By metric, (parts, 4) as in `Cost`. A metric that cannot be priced is left out."""
    costs = {}
    for name, metric in metrics.items():
        live, *others = results.by_metric[name].values()
        if all("recommended" in x for x in others) and live.baseline and live.baseline.value > 0:
            rows = [cost_of(result, SIGN[metric.better], goal.unseen_worth) for result in others]
            costs[name] = np.array([np.zeros(4), *rows])
    for name in (next(iter(results.by_metric)), *goal.tolerated_loss):
        if name not in costs:
            raise InputError(
                f"The cost in {name!r} cannot be foreseen: that needs a mean above 0, and "
                f"{FEWEST_REWARDS} rewards"
            )
    return costs


def _check(
    inputs: Inputs,
    baseline: str | None,
    metrics: Mapping[str, Metric],
    goal: Goal,
    traffic: float | None,
) -> None:
    slates, policies, logging = inputs.slates, inputs.policies, inputs.logging
    if not isinstance(policies, Mapping) or not all(
        isinstance(p, Policy) for p in policies.values()
    ):
        raise InputError("policies must be a dict of name: Policy")
    if not isinstance(logging, Policy | None):
        raise InputError(f"logging must be a Policy, not {type(logging).__name__}")
    require_baseline(baseline, policies)
    if baseline is None and logging is None:
        raise InputError("A plan needs the live ranker: give `logging`, `baseline` or both")
    if not 1 <= (count := len(policies) - (baseline is not None)) <= MOST_CANDIDATES:
        raise InputError(
            f"A plan is for 1 to {MOST_CANDIDATES} candidates beside the baseline, not {count}"
        )
    if not len(slates) or slates.positions is not None:
        raise InputError("A plan needs a log of whole slates")
    if not metrics or not all(isinstance(metric, Metric) for metric in metrics.values()):
        raise InputError("metrics must be a dict of at least one name: Metric")
    for name in goal.tolerated_loss.keys() - metrics.keys():
        raise InputError(f"tolerated_loss names no metric {name!r}. {nearest(name, metrics)}")
    if traffic is not None and not 1 <= floats("traffic", traffic, ()) < np.inf:
        raise InputError(f"traffic is the number of slates a night, at least 1, not {traffic}")


def _served(sample: Slates, logging: Policy) -> Slates:
    """The whole slates, if `logging` is what made them: all prices rest on that."""
    chances, served = logging.conditionals(sample), as_served(sample, logging)
    if chances is None or served is None:
        raise InputError("A plan needs a logging policy that says what each slot would show")
    if (share := (chances.min(axis=1) == 0).mean()) > PropensityLimits().max_mismatch:
        raise InputError(
            f"The logging policy could not have shown {share:.1%} of the slates, and a plan rests "
            "on it. Declare the ranker that served them, after any re-ranking"
        )
    return served
