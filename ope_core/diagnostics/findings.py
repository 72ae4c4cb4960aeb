"""The outcome of one check of the gate."""

from dataclasses import dataclass
from typing import Literal

from ope_core.errors import InputError

Consequence = Literal["block", "unsupported", "warn"]


@dataclass(frozen=True)
class Finding:
    """A finite `observed` value and the range in which it should lie. None leaves an end open.

    consequence: what a failure does. It blocks the night, marks one policy, or only warns.
    message: what a failure means and what to do about it.
    """

    name: str
    observed: float
    low: float | None
    high: float | None
    consequence: Consequence
    message: str

    @property
    def passed(self) -> bool:
        above_low = self.low is None or self.observed >= self.low
        return bool(above_low and (self.high is None or self.observed <= self.high))


def check_limits(limits: object) -> None:
    """Raise unless every threshold is finite and not negative, and the shares are below 1."""
    for name, value in vars(limits).items():
        if not 0 <= value < float("inf"):
            raise InputError(f"{name} must be finite and not negative, not {value}")
        if name in ("alpha", "rare_slots", "thin_slots") and not 0 < value < 1:
            raise InputError(f"{name} must lie between 0 and 1, not {value}")
