"""Differences of finished estimates, which may come from different slates, such as two arms'."""

from dataclasses import dataclass
from math import sqrt

from ope_core.data.arrays import Array
from ope_core.inference.jackknife import Jackknife
from ope_core.inference.tally import Tally
from ope_core.report import PolicyResult, logged_mean


@dataclass(frozen=True)
class Interval:
    value: float
    se: float
    low: float
    high: float

    @property
    def holds_zero(self) -> bool:
        return self.low <= 0 <= self.high


@dataclass(frozen=True)
class Quantity(Interval):
    """A number with its interval, and with each bucket's part in its sampling error."""

    influence: Array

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


def mean_of(tally: Tally) -> Quantity:
    """What a tally's own slates earned. A ratio with nothing to divide by raises `Unavailable`."""
    s = Jackknife(tally)
    e = s.estimate(mean := logged_mean(s))
    return Quantity(e.value, e.se, e.low, e.high, s.influence(mean.replicates))


def value_of(result: PolicyResult, name: str) -> Quantity:
    """By an estimator. "baseline" names what the verdict's lift is measured from."""
    e = result.baseline if name == "baseline" else result[name]
    assert e is not None
    return Quantity(e.value, e.se, e.low, e.high, result.influence[name])


def lift_of(result: PolicyResult, estimator: str) -> Quantity:
    e, influence = result[estimator], result.influence[estimator] - result.influence["baseline"]
    return Quantity(e.lift, e.lift_se, e.lift_low, e.lift_high, influence)
