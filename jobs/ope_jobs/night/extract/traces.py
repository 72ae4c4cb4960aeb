"""Sums over a night that show whether its rewards were all credited, and where not, why."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

import pyarrow as pa

Sums = dict[str, dict[str, float]]
"""By row and column."""
Topic = Literal[
    "rewards",
    "magnitudes",
    "unsampled",
    "files",
    "credited_slots",
    "named_slots",
    "missed_slots",
    "propensities",
    "late_rows",
    "conflicts",
    "columns",
    "users",
    "counts",
    "arms",
    "largest",
    "faults",
]
Term = tuple[Topic, str, str, float]
"""A table of `Traces` or of the summary, a row, a column, and what to add there."""
TERM = pa.struct(
    {"topic": pa.string(), "row": pa.string(), "column": pa.string(), "value": pa.float64()}
)
Fate = Literal[
    "credited",
    "repeat",
    "late",
    "early",
    "no_slot",
    "no_slate",
    "excluded",
    "rejected",
    "malformed",
]
"""What became of a reward. `excluded`: its slate was filtered out, or its slot is reserved."""
PAST_END = "past the end"
OTHER_FILES = "(other files)"
_NAMED_FILES = 50


@dataclass(frozen=True, kw_only=True)
class Traces:
    rewards: Sums = field(default_factory=dict)
    """By reward: the sum as `read`, and under each Fate. Of the credited, `copies` look alike."""
    magnitudes: Sums = field(default_factory=dict)
    """The same in absolute values, so that refunds hide no loss."""
    unsampled: Sums = field(default_factory=dict)
    """By reward: the `mean` and `variance` of what the slates lost to down-sampling would earn."""
    files: Sums = field(default_factory=dict)
    """By file of the clicks: its `rows`, and the `orphans` among them."""
    credited_slots: Sums = field(default_factory=dict)
    """By section of the clicks, and by slot from 0: the rows that found their slot."""
    named_slots: Sums = field(default_factory=dict)
    """The same for the rows that give a position in one of the night's slates."""
    missed_slots: Sums = field(default_factory=dict)
    """Those of them that match no slot. PAST_END counts again those just below the last."""
    propensities: Sums = field(default_factory=dict)
    """By symptom of their propensities, such as `underflow`, the number of `slates`."""
    late_rows: Sums = field(default_factory=dict)
    """By section: rows in partitions that their night does not open (see `late.py`), and `read`."""
    conflicts: Sums = field(default_factory=dict)
    """By table: the `rows` that share an event id with another, and differ from it."""
    columns: Sums = field(default_factory=dict)
    """By file: see `census.py`. Like `users`, it is not stored once it has been judged."""
    users: Sums = field(default_factory=dict)
    """By each batch's commonest users: their `slates`."""


def add_up(terms: Iterable[Term]) -> dict[str, Sums]:
    """Rounded, so that the sums do not depend on how the slates fell into batches."""
    cells = defaultdict(list)
    for topic, row, column, value in terms:
        cells[topic, row, column].append(value)
    tables: dict[str, Sums] = defaultdict(dict)
    for (topic, row, column), values in sorted(cells.items()):
        total = max(values) if topic == "largest" else math.fsum(values)
        tables[topic].setdefault(row, {})[column] = float(f"{total:.12g}")
    return dict(tables)


def worst_files(files: Sums) -> Sums:
    """Those with the most orphans by name, and the others together."""
    ranked = sorted(files.items(), key=lambda pair: -pair[1].get("orphans", 0))
    others = [counts for _, counts in ranked[_NAMED_FILES:]]
    pooled = {name: sum(c.get(name, 0.0) for c in others) for name in ("rows", "orphans")}
    return dict(ranked[:_NAMED_FILES]) | ({OTHER_FILES: pooled} if others else {})
