"""What every output is made of: the page, its Markdown, the terminal and the notebook.

Every string is plain text, which each output escapes in its own way. A chart is a table whose rows
have marks. Places on its axis are percentages, so that it stretches and its text does not.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

_TICKS = 5
_PAD = 0.04  # of an axis, at either end
_OPEN_CHARTS = 6
_TONES = {
    "up": ("better",),
    "down": ("worse", "drop"),
    "pass": ("held", "ok", "test", "agrees", "passed", "confirmed"),
    "fail": ("broken", "blocked", "guardrail_broken", "differs", "failed"),
    "open": ("inconclusive", "unproven", "wait", "open", "too weak to tell"),
    "warn": ("warning", "guardrail_open", "outdated", "provisional", "contradicts"),
}


@dataclass(frozen=True)
class Badge:
    """A state, told by a shape as well as by colour, and by its name or other `words`."""

    state: str
    words: str = ""

    @property
    def tone(self) -> str:
        """A key of `_TONES`, or "void" for what is not to be trusted."""
        return next((tone for tone, states in _TONES.items() if self.state in states), "void")

    def __str__(self) -> str:
        return self.words or self.state


@dataclass(frozen=True)
class Mark:
    """A point on its interval; with `box`, a box plot; with neither end, a bar from 0."""

    tone: str  # a badge's, "plain", or "arm" for what an A/B arm measured
    value: float
    low: float | None = None
    high: float | None = None
    box: tuple[float, float] | None = None


@dataclass(frozen=True)
class Row:
    cells: Sequence[str | Badge]
    mark: Mark | None = None
    style: Literal["", "strong", "group", "new-series"] = ""
    arm: Mark | None = None
    """What the A/B arm measured. A trend draws it beside the mark."""


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    ticks: Sequence[tuple[float, str]]
    rules: Sequence[tuple[float, str]] = ()
    """Named lines across the chart: "today" and "limit"."""

    @classmethod
    def around(cls, rows: Iterable[Row], label: Callable[[float], str], **rules: float) -> "Axis":
        """It holds each mark that can be trusted. The others are often wide enough to hide them."""
        marks = [mark for row in rows for mark in (row.mark, row.arm) if mark]
        trusted = [mark for mark in marks if mark.tone != "void"] or marks
        values = [v for mark in trusted for v in (mark.value, mark.low, mark.high) if v is not None]
        values += rules.values()
        low, high = min(values), max(values)
        span = high - low
        if span <= 1e-9 * max(abs(low), abs(high)):
            span = abs(high) or 0.25
        low, high = low - _PAD * span, high + _PAD * span
        least = (high - low) / _TICKS
        power = 10.0 ** math.floor(math.log10(least))
        step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least * 0.8)
        ticks = (k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1))
        named = sorted((value, name) for name, value in rules.items())
        return cls(low, high, [(tick, label(tick)) for tick in ticks], named)

    def at(self, value: float) -> float:
        """From 0 to 100. What lies outside is drawn at the edge."""
        return round(min(max(100 * (value - self.low) / (self.high - self.low), 0), 100), 2)


@dataclass(frozen=True)
class Table:
    """With an axis, the page draws the rows' marks after the first column."""

    caption: str
    head: Sequence[str]
    rows: Sequence[Row]
    axis: Axis | None = None
    note: str = ""
    style: Literal["numbers", "prose", "calendar", "trend"] = "numbers"
    """Prose wraps. The page draws a calendar's rows as tiles, and a trend's from left to right."""


@dataclass(frozen=True)
class Grid:
    """Small charts side by side."""

    blocks: Sequence[Table]
    note: str = ""


@dataclass(frozen=True)
class Fold:
    """Detail that opens on a click."""

    summary: str
    blocks: Sequence["Block"]


Block = str | Table | Grid | Fold


@dataclass(frozen=True)
class Section:
    title: str
    lead: str
    blocks: Sequence[Block]


def folded(table: Table, unless: bool = False) -> Block:
    return table if unless else Fold(table.caption, [table])


def side_by_side(charts: Sequence[Table], note: str = "") -> list[Block]:
    """A chart for each policy, of which only the first few are open."""
    blocks: list[Block] = [Grid(charts[:_OPEN_CHARTS], note)] if charts else []
    if rest := charts[_OPEN_CHARTS:]:
        blocks.append(Fold(f"The other policies ({len(rest)})", [Grid(rest)]))
    return blocks
