"""The few numbers that stand for a policy's result wherever it is compared."""

from typing import Any

from ope_core.report import TRUSTED, Estimate, PolicyResult

Document = dict[str, Any]
_NUMBERS = ("value", "se", "low", "high", "lift", "lift_low", "lift_high")


def basis(result: PolicyResult | None) -> str | None:
    """The estimator on which the verdict rests."""
    return next((name for name in TRUSTED if name in (result or ())), None)


def baseline(estimate: Estimate) -> float:
    """The logging arm's value on the same slates."""
    return estimate.value - estimate.lift


def share(amount: float, base: float) -> float | None:
    """None where the base is not above 0, since a percentage of it would mislead."""
    return amount / base if base > 1e-12 * abs(amount) else None


def headline(result: PolicyResult | None) -> Document:
    """The verdict with its estimate, which is None for a policy that could not be evaluated."""
    name = basis(result)
    if result is None or name is None:
        return {"verdict": "unsupported", "estimate": None}
    estimate, base = result[name], baseline(result[name])
    numbers = {field: getattr(estimate, field) for field in _NUMBERS}
    positive = share(max(map(abs, numbers.values())), base) is not None
    relative = {f"relative_{f}": numbers[f] / base if positive else None for f in _NUMBERS[-3:]}
    return {
        "verdict": result.verdict,
        "estimate": {"estimator": name, "baseline": base, **numbers, **relative},
    }
