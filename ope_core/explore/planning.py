"""`plan`: from today's log, the ways to explore within a budget, and what each would buy."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from ope_core.data.arrays import Array, floats
from ope_core.data.hashing import mix
from ope_core.data.metrics import SIGN, Metric
from ope_core.data.slates import Slates
from ope_core.diagnostics.calibration import PropensityLimits
from ope_core.errors import InputError, nearest
from ope_core.estimators.recommended.evidence import SHARPER, SHARPER_PAIRED
from ope_core.explore.costs import Cost
from ope_core.explore.kinds import Foresight
from ope_core.explore.parts import DESIGNS, Part, can_be_planned, parts_on_offer
from ope_core.explore.precision import Errors
from ope_core.explore.predictions import Setting
from ope_core.explore.shares import Limits, best_shares, merit
from ope_core.exposure.fitting import FEWEST_REWARDS, SAMPLE
from ope_core.exposure.model import declared_curve
from ope_core.exposure.scorer import TOP
from ope_core.exposure.served import as_served
from ope_core.inference.jackknife import LEVEL, Z
from ope_core.inference.sequential import Look
from ope_core.policies import Mixture, Policy
from ope_core.policies.base import sized
from ope_core.q.fitted import require_baseline

MOST_CANDIDATES = 10
MOST_NIGHTS = 365
POWER = 0.8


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
    nights: until a verdict, 4 times in 5, if the lift is `lifts`. None is more than a year.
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

    logging: the policy that made the log, which need not explore. By default the baseline.
    baseline: one of `policies`, the live ranker. By default `logging`.
    budget: the share of the first of `metrics` that exploring may give up.
    tolerated_loss: the same for other metrics, by name.
    unseen_worth: the budget holds if the items that the logger does not show earn this share of
        what the model expects of them, and those unlike any shown earn nothing.
    max_share: the most of the requests that may be served by anything but the baseline.
    traffic: slates a night. By default as many as `slates`.
    lift: nights are for the lift that the model expects, or for this one if that is smaller.
    horizon: as for `combine`. Without it the nights are for one reading at their end.
    """
    planner = Planner(
        slates,
        policies,
        logging,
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
        slates: Slates,
        policies: Mapping[str, Policy],
        logging: Policy | None,
        *,
        baseline: str | None,
        metrics: Mapping[str, Metric] | None,
        goal: Goal,
        traffic: float | None = None,
        position_bias: ArrayLike | None = None,
    ) -> None:
        if metrics is None:
            given = slates.rewards.items()
            metrics = {k: Metric(k, level="slot" if r.ndim > 1 else "slate") for k, r in given}
        _check(slates, policies, logging, baseline, metrics, goal, traffic)
        live = logging if baseline is None else policies[baseline]
        assert live is not None
        logging, slates = logging or live, sized(slates, *policies.values(), logging)
        self.goal, self.primary = goal, next(iter(metrics))
        self.candidates = [name for name in policies if name != baseline]

        rows = np.argsort(mix(~slates.keys), kind="stable")[:SAMPLE]
        sample = _served(slates.take(rows), logging.take(rows))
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

        on_sample = [part.policy.take(rows) for part in self.parts]
        setting = Setting(sample, logging.take(rows), on_sample, len(candidates))
        curve = None if position_bias is None else declared_curve(position_bias, slates)
        foresight = Foresight(slates, setting, metrics, curve, goal.unseen_worth)
        self.prices = foresight.prices
        for name in (self.primary, *goal.tolerated_loss):
            if name not in self.prices:
                raise InputError(
                    f"The cost in {name!r} cannot be foreseen: that needs a mean above 0, "
                    f"{FEWEST_REWARDS} rewards, and no slot's reward below 0"
                )
        metric, nights = metrics[self.primary], len(slates) / (traffic or len(slates))
        self._precision = foresight.precision(self.primary, nights)
        own, primary = slice(1, len(candidates) + 1), self.prices[self.primary]
        cost = primary.table[own, 0]
        self._expected = -SIGN[metric.better] * cost
        self._largest = np.maximum(np.abs(cost), np.abs(cost + primary.strange[own]))
        self._sharper = SHARPER_PAIRED if slates.n_slots > TOP else SHARPER
        self._arm_sd = foresight.arm_sd(self.primary, nights)

    def designs(self) -> list[Design]:
        """The best first. Of those that come out as the same logger, the first is kept."""
        found: dict[tuple[tuple[int, float], ...], Design] = {}
        for name in DESIGNS:
            if design := self.design(name, self.goal.budget):
                found.setdefault(tuple((id(part), share) for part, share in design.parts), design)
        return sorted(found.values(), key=lambda d: merit(np.array([*d.half_width.values()])))

    def design(self, name: str, budget: float) -> Design | None:
        """None if it has nothing to mix with the baseline."""
        among = np.array([part.kind in ("baseline", *DESIGNS[name]) for part in self.parts])
        if among.sum() == 1:
            return None
        most = dict(self.goal.tolerated_loss)
        most[self.primary] = min(budget, most.get(self.primary, 1.0))
        prices = [self.prices[metric] for metric in most]
        limits = Limits(prices, np.array([*most.values(), self.goal.max_share]))
        return self.foresee(name, best_shares(self._precision, self._largest, limits, among))

    def foresee(self, name: str, shares: Array) -> Design:
        """For `shares` (parts,) of the requests."""
        errors, count = self._precision(shares), len(self.candidates)
        by_exposure = np.where(errors.supported, errors.half_width(self._largest), np.inf)
        by_weights = self._precision.by_weights(shares)
        widths = np.where(self._sharper * by_exposure < Z * by_weights, by_exposure, Z * by_weights)
        lifts = np.copysign(np.maximum(np.abs(self._expected), self.goal.lift), self._expected)
        nights = self._nights(np.abs(lifts), count, by_weights, errors)
        parts = tuple((part, float(w)) for part, w in zip(self.parts, shares, strict=True) if w)
        costs = {metric: prices.of(shares) for metric, prices in self.prices.items()}
        return Design(
            name,
            Mixture([part.policy for part, _ in parts], [share for _, share in parts]),
            parts,
            max(costs[self.primary].high, 0.0),
            costs,
            dict(zip(self.candidates, widths.tolist(), strict=True)),
            dict(zip(self.candidates, nights, strict=True)),
            dict(zip(self.candidates, lifts.tolist(), strict=True)),
            dict(zip(self.candidates, self._ab_tests(np.abs(lifts)), strict=True)),
        )

    def _ab_tests(self, lifts: Array) -> Iterator[ABTest]:
        sd, half = 2 * self._arm_sd, np.eye(len(self.parts)) / 2
        for at, nights in enumerate(self._nights(lifts, 1, np.full(len(lifts), sd)), 1):
            costs = {metric: prices.of(half[at]) for metric, prices in self.prices.items()}
            yield ABTest(costs, Z * sd, nights)

    def _nights(
        self, lifts: Array, comparisons: int, by_weights: Array, by_exposure: Errors | None = None
    ) -> list[int | None]:
        nights, alpha = np.arange(1, MOST_NIGHTS + 1)[:, None], (1 - LEVEL) / comparisons
        looks = (Look((1.0,) * k, self.goal.horizon) for k in range(1, MOST_NIGHTS + 1))
        z = np.array([[look.critical_value(alpha)] for look in looks]) + NormalDist().inv_cdf(POWER)
        needed = z * by_weights / np.sqrt(nights)
        if by_exposure:
            other = z * by_exposure.sd(lifts, nights) + by_exposure.stake
            needed = np.where(
                by_exposure.supported & (self._sharper * other < needed), other, needed
            )
        return [int(found.argmax()) + 1 if found.any() else None for found in (needed <= lifts).T]


def _check(
    slates: Slates,
    policies: Mapping[str, Policy],
    logging: Policy | None,
    baseline: str | None,
    metrics: Mapping[str, Metric],
    goal: Goal,
    traffic: float | None,
) -> None:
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
