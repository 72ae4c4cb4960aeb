"""The few numbers that stand for a policy's result wherever it is compared."""

from dataclasses import dataclass
from typing import Protocol

from ope_core.inference.verdicts import Verdict
from ope_core.report import TRUSTED, PolicyResult


@dataclass(frozen=True)
class Headline:
    """The estimate on which a verdict rests. The relative lifts are shares of `baseline`."""

    estimator: str
    baseline: float
    """The value that the lift is measured from, on the same slates."""
    value: float
    se: float
    low: float
    high: float
    lift: float
    lift_low: float
    lift_high: float
    relative_lift: float | None
    relative_lift_low: float | None
    relative_lift_high: float | None


class Estimated(Protocol):
    """A row with a headline, which is None for a policy that could not be evaluated."""

    @property
    def estimate(self) -> Headline | None: ...


def basis(result: PolicyResult | None) -> str | None:
    """The estimator on which the verdict rests."""
    return next((name for name in TRUSTED if name in (result or ())), None)


def share(amount: float, base: float) -> float | None:
    """None where the base is not above 0, since a percentage of it would mislead."""
    return amount / base if base > 1e-12 * abs(amount) else None


def verdict_of(result: PolicyResult | None) -> Verdict:
    return result.verdict if result and basis(result) else "unsupported"


def headline(result: PolicyResult | None) -> Headline | None:
    name = basis(result)
    if result is None or name is None:
        return None
    e = result[name]
    base, lifts = e.value - e.lift, (e.lift, e.lift_low, e.lift_high)
    numbers = (e.value, e.se, e.low, e.high, *lifts)
    positive = share(max(map(abs, numbers)), base) is not None
    lift, low, high = (amount / base if positive else None for amount in lifts)
    return Headline(name, base, *numbers, lift, low, high)
