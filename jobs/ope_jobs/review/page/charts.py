"""Geometry for the charts. Places are percentages, so a chart stretches and its text does not."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

_TICKS = 5
_PAD = 0.04


@dataclass(frozen=True)
class Mark:
    """A point on its interval; with `box`, a box plot; with neither end, a bar from 0."""

    tone: str
    value: float
    low: float | None = None
    high: float | None = None
    box: tuple[float, float] | None = None


@dataclass(frozen=True)
class Rule:
    value: float
    label: str
    style: str = "zero"  # or "limit"


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    ticks: Sequence[tuple[float, str]]
    rules: Sequence[Rule] = ()
    band: Mark | None = None

    def at(self, value: float) -> float:
        """From 0 to 100. What lies outside is drawn at the edge."""
        return round(min(max(100 * (value - self.low) / (self.high - self.low), 0), 100), 2)

    def holds(self, value: float) -> bool:
        return self.low <= value <= self.high


@dataclass(frozen=True)
class Night:
    """One column of a trend."""

    label: str
    title: str
    mark: Mark | None
    arm: float | None
    gap: str
    """Why there is no mark."""
    new_series: bool


@dataclass(frozen=True)
class Trend:
    kind: ClassVar[str] = "trend"
    caption: str
    axis: Axis
    nights: Sequence[Night]


def axis_for(
    marks: Iterable[Mark],
    label: Callable[[float], str],
    rules: Sequence[Rule] = (),
    band: Mark | None = None,
) -> Axis:
    """It holds every mark that can be trusted. The others are often so wide as to hide the rest."""
    drawn = [*marks, *filter(None, [band])]
    trusted = [mark for mark in drawn if mark.tone != "void"] or drawn
    values = [v for mark in trusted for v in (mark.value, mark.low, mark.high) if v is not None]
    values += [rule.value for rule in rules]
    low, high = min(values, default=0.0), max(values, default=0.0)
    span = high - low
    if span <= 1e-9 * max(abs(low), abs(high)):
        span = abs(high) or 0.25
    low, high = low - _PAD * span, high + _PAD * span
    step = _round_step((high - low) / _TICKS)
    ticks = (k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1))
    return Axis(low, high, [(tick, label(tick)) for tick in ticks], rules, band)


def _round_step(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least * 0.8)
