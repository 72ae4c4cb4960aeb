"""The few numbers that stand for a policy's result wherever it is compared."""

from dataclasses import dataclass
from typing import Any

from ope_core.estimators.basis import TRUSTED
from ope_core.inference.verdicts import Verdict
from ope_core.report import PolicyResult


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


@dataclass(frozen=True)
class Judged:
    """How every row with a verdict begins: of a range, a window, a segment or a night."""

    policy: str
    metric: str
    verdict: Verdict
    estimate: Headline | None
    """None for a policy that could not be evaluated."""


def judged(policy: str, metric: str, result: PolicyResult | None) -> dict[str, Any]:
    """The fields of `Judged`."""
    verdict = "unsupported" if result is None else result.verdict
    return vars(Judged(policy, metric, verdict, headline(result)))


def share(amount: float, base: float) -> float | None:
    """None where the base is not above 0, since a percentage of it would mislead."""
    return amount / base if base > 1e-12 * abs(amount) else None


def headline(result: PolicyResult | None) -> Headline | None:
    name = next((name for name in TRUSTED if name in (result or ())), None)
    if result is None or name is None:
        return None
    e = result[name]
    base, lifts = e.value - e.lift, (e.lift, e.lift_low, e.lift_high)
    numbers = (e.value, e.se, e.low, e.high, *lifts)
    positive = share(max(map(abs, numbers)), base) is not None
    lift, low, high = (amount / base if positive else None for amount in lifts)
    return Headline(name, base, *numbers, lift, low, high)
