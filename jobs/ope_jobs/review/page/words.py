"""Numbers, days and states in plain words."""

import math
from dataclasses import dataclass
from datetime import date

from ope_jobs.results.headline import Document, share
from ope_jobs.review.page.blocks import Badge
from ope_jobs.review.page.charts import Mark

NONE = "–"
_TONES = {
    "up": ("better",),
    "down": ("worse", "drop"),
    "pass": ("held", "ok", "test", "agrees", "passed"),
    "fail": ("broken", "blocked", "guardrail_broken", "differs", "failed"),
    "open": ("inconclusive", "unproven", "wait"),
    "warn": ("warning", "guardrail_open"),
}
ESTIMATORS = {
    "recommended": "Recommended",
    "cdr": "Cascade-DR",
    "dr": "Doubly robust",
    "rips": "RIPS",
    "snrips": "RIPS, normalised",
    "iips": "IIPS",
    "sniips": "IIPS, normalised",
    "ips": "IPS",
    "snips": "IPS, normalised",
    "dm": "Model alone",
}


def ascii_signs(text: str) -> str:
    """For terminals, whose encoding may lack the page's typography."""
    signs: dict[str, str | int | None]
    signs = {"−": "-", NONE: "-", "·": "|", "…": "...", "“": '"', "”": '"'}
    return text.translate(str.maketrans(signs))


def tone(state: str) -> str:
    return next((name for name, states in _TONES.items() if state in states), "void")


def badge(state: str, text: str | None = None) -> Badge:
    return Badge(tone(state), text or state)


def in_order(rows: list[Document]) -> list[Document]:
    """Rows of estimators, the most trusted first."""
    places = {name: place for place, name in enumerate(ESTIMATORS)}
    return sorted(rows, key=lambda row: places.get(row["estimator"], len(places)))


def estimator_name(row: Document) -> str:
    return ESTIMATORS.get(row["estimator"], str(row["estimator"]))


def where(rows: list[Document], **wanted: object) -> list[Document]:
    return [row for row in rows if wanted.items() <= row.items()]


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def day(text: str, year: bool = False) -> str:
    parsed = date.fromisoformat(text)
    return f"{parsed.day} {parsed:%b}" + f" {parsed.year}" * year


def days(first: str, last: str) -> str:
    if first == last:
        return day(last, year=True)
    return f"{day(first, year=first[:4] != last[:4])} to {day(last, year=True)}"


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


def error_size(row: Document, key: str, signed: bool = False) -> str:
    """An error of the track record, as a share of what the arms earned where that is above 0."""
    relative = share(row[key], row["mean_on_policy"])
    return number(row[key], signed=signed) if relative is None else percent(relative, signed)


@dataclass(frozen=True)
class Lifts:
    """Lifts as percentages of today's value, or in the metric's units where that is not above 0."""

    relative: bool

    @classmethod
    def of(cls, rows: list[Document]) -> "Lifts":
        estimates = (row["estimate"] for row in rows if row["estimate"])
        return cls(all(estimate["relative_lift"] is not None for estimate in estimates))

    def mark(self, row: Document, state: str | None = None) -> Mark | None:
        if not row["estimate"]:
            return None
        return Mark(tone(state or row["verdict"]), *self._numbers(row["estimate"]))

    def texts(self, row: Document) -> tuple[str, str]:
        """The lift, and its interval."""
        if not row["estimate"]:
            return NONE, NONE
        lift, low, high = map(self.text, self._numbers(row["estimate"]))
        return lift, f"{low} to {high}"

    def text(self, lift: float) -> str:
        return percent(lift) if self.relative else number(lift, signed=True)

    def tick(self, lift: float) -> str:
        return "+" * (lift > 0) + (round_percent(lift) if self.relative else short(lift))

    def _numbers(self, estimate: Document) -> tuple[float, float, float]:
        key = "relative_lift" if self.relative else "lift"
        return estimate[key], estimate[f"{key}_low"], estimate[f"{key}_high"]
