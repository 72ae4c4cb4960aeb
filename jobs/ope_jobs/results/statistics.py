"""Formulas on finished estimates: the difference of two, and the size of a decisive log."""

from dataclasses import dataclass
from math import sqrt
from statistics import NormalDist

from ope_core.data.arrays import Array
from ope_core.inference.jackknife import LEVEL, Estimate

POWER = 0.8
_quantile = NormalDist().inv_cdf
Z = _quantile((1 + LEVEL) / 2)


@dataclass(frozen=True)
class Quantity:
    """A number with its interval, and with each bucket's part in its sampling error."""

    value: float
    se: float
    low: float
    high: float
    influence: Array

    @classmethod
    def of(cls, estimate: Estimate, influence: Array) -> "Quantity":
        return cls(estimate.value, estimate.se, estimate.low, estimate.high, influence)

    @classmethod
    def lift_of(cls, estimate: Estimate, influence: Array) -> "Quantity":
        return cls(
            estimate.lift, estimate.lift_se, estimate.lift_low, estimate.lift_high, influence
        )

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

    def fields(self) -> dict[str, float]:
        return {"value": self.value, "se": self.se, "low": self.low, "high": self.high}


def detectable_lift(estimate: Estimate, comparisons: int) -> float:
    """The true lift that a log of this size calls `better` with probability POWER."""
    se = max(estimate.lift_se, (estimate.lift_high - estimate.lift_low) / (2 * Z))
    return (_quantile(1 - (1 - LEVEL) / (2 * comparisons)) + _quantile(POWER)) * se


def growth_needed(estimate: Estimate, comparisons: int, lift: float) -> float:
    """How many times larger the log must be to detect `lift`, if errors fall as 1/√n."""
    return (detectable_lift(estimate, comparisons) / lift) ** 2
