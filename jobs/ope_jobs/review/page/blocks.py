"""What a section is made of. Every string is plain text: the templates escape it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from ope_jobs.review.page.charts import Axis, Mark, Trend


@dataclass(frozen=True)
class Badge:
    """A state, told by a word and a shape as well as by colour."""

    tone: str  # "up", "down", "pass", "fail", "open", "warn" or "void"
    text: str


@dataclass(frozen=True)
class Row:
    cells: Sequence[str | Badge]
    mark: Mark | None = None
    style: str = ""  # "strong" or "group"


@dataclass(frozen=True)
class Table:
    """With an axis, the rows' marks are drawn in a column of their own, before `chart_at`."""

    kind: ClassVar[str] = "table"
    caption: str
    head: Sequence[str]
    rows: Sequence[Row]
    axis: Axis | None = None
    chart_at: int = 1
    note: str = ""
    prose: bool = False
    """The cells are sentences, which wrap, and not numbers."""

    @property
    def states(self) -> list[bool]:
        """Which columns hold badges."""
        rows = [row.cells for row in self.rows if row.style != "group"]
        return [any(isinstance(r[at], Badge) for r in rows) for at in range(len(self.head))]


@dataclass(frozen=True)
class Text:
    kind: ClassVar[str] = "text"
    text: str


@dataclass(frozen=True)
class Calendar:
    kind: ClassVar[str] = "calendar"
    nights: Sequence[tuple[str, Badge]]


@dataclass(frozen=True)
class Grid:
    """Small blocks side by side."""

    kind: ClassVar[str] = "grid"
    blocks: Sequence["Block"]
    note: str = ""


@dataclass(frozen=True)
class Fold:
    """Detail that opens on a click."""

    kind: ClassVar[str] = "fold"
    summary: str
    blocks: Sequence["Block"]


Block = Table | Text | Calendar | Grid | Fold | Trend


@dataclass(frozen=True)
class Section:
    anchor: str
    title: str
    lead: str
    blocks: Sequence[Block]
