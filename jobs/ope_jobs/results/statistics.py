"""Formulas on finished estimates: the difference of two, and the size of a decisive log."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, sqrt
from statistics import NormalDist

from ope_core.data.arrays import Array
from ope_core.inference.jackknife import LEVEL, Estimate
from ope_core.inference.sequential import Look
from ope_core.inference.tally import Tally
from ope_core.report import PolicyResult, bucket_influence, on_policy

POWER = 0.8
ALPHA = 1 - LEVEL
_quantile = NormalDist().inv_cdf
Z = _quantile(1 - ALPHA / 2)


@dataclass(frozen=True)
class Interval:
    value: float
    se: float
    low: float
    high: float


@dataclass(frozen=True)
class Quantity(Interval):
    """A number with its interval, and with each bucket's part in its sampling error."""

    influence: Array

    @classmethod
    def of(cls, estimate: Estimate, influence: Array) -> "Quantity":
        return cls(estimate.value, estimate.se, estimate.low, estimate.high, influence)

    def times(self, factor: float) -> "Quantity":
        low, high = sorted((factor * self.low, factor * self.high))
        return Quantity(
            factor * self.value, abs(factor) * self.se, low, high, factor * self.influence
        )

    def covariance(self, other: "Quantity") -> float:
        """A user falls into the same bucket in every arm, so shared users show up here."""
        return float(self.influence @ other.influence)

    def __sub__(self, other: "Quantity") -> "Quantity":
        """The interval is built from the two intervals, and so keeps their skew (the MOVER rule).

        With d and u the distances down and up to their ends, and ρ the correlation, it reaches
        √(d₁² + u₂² − 2ρ d₁ u₂) below the difference, and likewise above.
        """
        scale = self.se * other.se
        rho = min(max(self.covariance(other) / scale, -1.0), 1.0) if scale else 0.0

        def combined(a: float, b: float) -> float:
            return sqrt((a - b) ** 2 + 2 * (1 - rho) * abs(a * b))

        value = self.value - other.value
        return Quantity(
            value,
            combined(self.se, other.se),
            value - combined(self.value - self.low, other.high - other.value),
            value + combined(self.high - self.value, other.value - other.low),
            self.influence - other.influence,
        )

    @property
    def interval(self) -> Interval:
        return Interval(self.value, self.se, self.low, self.high)


@dataclass(frozen=True)
class Quantities:
    """A policy's estimates, with the influences that let them be combined with others."""

    tally: Tally
    result: PolicyResult

    @cached_property
    def _influence(self) -> dict[str, Array]:
        return bucket_influence(self.tally)

    @cached_property
    def logged(self) -> Quantity:
        return Quantity.of(on_policy(self.tally), self._influence["on_policy"])

    @property
    def baseline(self) -> Quantity:
        """What the lifts are measured from."""
        return self.logged

    def value(self, estimator: str) -> Quantity:
        return Quantity.of(self.result[estimator], self._influence[estimator])

    def lift(self, estimator: str) -> Quantity:
        e, influence = self.result[estimator], self._influence[estimator] - self.baseline.influence
        return Quantity(e.lift, e.lift_se, e.lift_low, e.lift_high, influence)


def detectable_lift(estimate: Estimate, comparisons: int, look: Look) -> float:
    """The true lift that this look at a log of this size calls `better` with probability POWER."""
    se = max(estimate.lift_se, (estimate.lift_high - estimate.lift_low) / (2 * Z))
    return (look.critical_value(ALPHA / comparisons) + _quantile(POWER)) * se


def nights_needed(
    estimate: Estimate, pooled: int, comparisons: int, look: Look, lift: float
) -> int:
    """The nights after which a look detects `lift`, if the error of `pooled` falls as 1/√n."""

    def needed(nights: int) -> float:
        future = replace(look, sizes=(1.0,) * nights)
        return pooled * (detectable_lift(estimate, comparisons, future) / lift) ** 2

    within = range(1, (look.horizon or 0) + 1)
    if within and needed(within[-1]) <= within[-1]:
        return within[bisect_left(within, True, key=lambda nights: needed(nights) <= nights)]
    nights = len(within) + 1
    for _ in range(3):  # the bound grows so slowly that this settles at once
        nights = max(ceil(needed(min(nights, 10_000))), len(within) + 1)
    return nights
