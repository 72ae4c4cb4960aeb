"""Numbers and days in plain words."""

import math
from collections.abc import Iterable
from datetime import date

from ope_core.inference.check import Check
from ope_jobs.base.documents import where
from ope_jobs.results.document import Result
from ope_jobs.results.headline import Headline, share

NONE = "–"


def ascii_signs(text: str) -> str:
    """For terminals, whose encoding may lack the page's typography."""
    signs: dict[str, str | int | None]
    signs = {"−": "-", NONE: "-", "·": "|", "…": "...", "“": '"', "”": '"'}
    return text.translate(str.maketrans(signs))


def metric_title(result: Result, metric: str) -> str:
    (row,) = where(result.metrics, metric=metric)
    title = f"{metric}, {' over '.join(row.ratio)}" if row.ratio else f"{metric} per {result.unit}"
    return f"{title} (lower is better)" if row.better == "lower" else title


def count(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or f'{noun}s'}"


def day(when: date) -> str:
    return f"{when.day} {when:%b}"


def days(first: date, last: date) -> str:
    start = day(first) if first.year == last.year else f"{day(first)} {first.year}"
    end = f"{day(last)} {last.year}"
    return end if first == last else f"{start} to {end}"


def number(value: float, scale: float | None = None, signed: bool = False) -> str:
    """To three digits of `scale`, so that a column's numbers line up."""
    size = abs(value if scale is None else scale) or abs(value) or 1.0
    digits = max(2 - math.floor(math.log10(size)), 0)
    rounded, sign = round(value, digits) + 0.0, "+" * signed
    ordinary = digits <= 8 and abs(value) < 1e12
    text = f"{rounded:{sign},.{digits}f}" if ordinary else f"{value:{sign}.2e}"
    return text.replace("-", "−")


def short(value: float) -> str:
    return (f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}").replace("-", "−")


def percent(value: float, signed: bool = True) -> str:
    digits = 0 if abs(value) >= 1 else 2 if 5e-5 < abs(value) < 0.001 else 1
    return f"{round(value, digits + 2) + 0.0:{'+' * signed},.{digits}%}".replace("-", "−")


def round_percent(value: float) -> str:
    return f"{short(100 * value)}%"


def amount(value: float, base: float, signed: bool = False) -> str:
    """As a share of `base` where that is above 0, and else in the metric's units."""
    relative = share(value, base)
    return number(value, signed=signed) if relative is None else percent(relative, signed)


def with_interval(value: str, low: str, high: str) -> tuple[str, str]:
    return value, f"{low} to {high}"


def amounts(lifts: Iterable[float], base: float) -> tuple[str, str]:
    """A lift and the two ends of its interval, each as an `amount`."""
    return with_interval(*(amount(lift, base, signed=True) for lift in lifts))


def lift_texts(estimate: Headline | None, check: Check | None = None) -> tuple[str, str]:
    """An estimate's lift and its interval, or its check's in the same units."""
    if not (shown := check or estimate):
        return NONE, NONE
    base = estimate.baseline if estimate and estimate.relative_lift is not None else 0
    return amounts((shown.lift, shown.lift_low, shown.lift_high), base)
