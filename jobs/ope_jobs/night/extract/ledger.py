"""What became of each slate and each row of a batch."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa

from ope_core.data.arrays import Array
from ope_jobs.base import arrow
from ope_jobs.base.layout import USED
from ope_jobs.night.extract.traces import TERM, Fate, Term, Topic

ELSEWHERE = "elsewhere"
"""The outcome of a row that is no slate of this day, and only carries clicks or unreadable rows."""
NOT_SLATES = (ELSEWHERE, "skipped_events", "empty_slates")
REASONS = {
    "malformed_slates": "have a row that cannot be read",
    "oversized_slates": "are past the limits on slots, candidates or rows for one slate",
    "conflicting_slates": "have rows that disagree on a slot, the arm or the sampling weight",
    "slates_with_gaps": "lack a position above the last one logged",
    "bad_weight_slates": "have a sampling weight or keep probability that is not positive",
    "unusable_propensities": "have a propensity that is missing or outside (0, 1]",
    "slates_without_candidates": "have no candidates",
    "conflicting_candidates": "list a candidate twice with different values, or have a ranker's "
    "list with a gap or with two items at one position",
    "shown_not_in_candidates": "show an item that is not among their candidates",
}
"""Why a slate is left out. Each is a key of the result's `counts`."""
OUTCOMES = (USED, *NOT_SLATES, *REASONS)
ROW_COUNTS = (
    "impressions",
    "used_impressions",
    "duplicate_impressions",
    "rejected_impressions",
    "malformed_impressions",
    "blank_rewards",
    "conflicting_slate_rewards",
    "clicks",
    "attributed_clicks",
    "repeat_clicks",
    "late_clicks",
    "early_clicks",
    "orphan_clicks",
    "non_clicks",
    "rejected_clicks",
    "malformed_clicks",
    "ambiguous_clicks",
    "duplicate_candidates",
    "malformed_candidates",
)
_KEPT = {
    "timestamp": pa.timestamp("us", "UTC"),
    "position": pa.int32(),
    "item": pa.string(),
    "propensity": pa.float64(),
    "fault": pa.string(),
    "file": pa.string(),
    "click": pa.float64(),
}


@dataclass(frozen=True)
class Rows:
    """One table's rows of a batch, flat, each with the index of its slate."""

    table: str
    owner: Array
    fields: pa.StructArray

    def __getitem__(self, name: str) -> pa.Array:
        return self.fields.field(name)

    def __len__(self) -> int:
        return len(self.owner)

    def __contains__(self, name: str) -> bool:
        return self.fields.type.get_field_index(name) >= 0

    def with_column(self, name: str, values: pa.Array) -> "Rows":
        names = [*(field.name for field in self.fields.type), name]
        fields = pa.StructArray.from_arrays([*self.fields.flatten(), values], names)
        return Rows(self.table, self.owner, fields)

    def amounts(self, name: str) -> Array:
        """A reward's values, with 0 for what is blank or cannot be read."""
        return np.nan_to_num(arrow.to_numpy(self[name]), posinf=0, neginf=0)

    def take(self, rows: Array) -> "Rows":
        """The rows at some indices, or where a mask is true."""
        if rows.dtype == bool:
            return self if rows.all() else self.take(np.flatnonzero(rows))
        return Rows(self.table, self.owner[rows], self.fields.take(rows))


class Ledger:
    """Each slate's outcome, the rows that were set aside, and the terms of the night's summary."""

    def __init__(self, size: int, rewards: dict[str, str]) -> None:
        """`rewards` gives the user's name for each stored one."""
        self.size = size
        self._rewards = rewards
        self._fields = _KEPT | dict.fromkeys(rewards, pa.float64())
        self._rejected = pa.struct({"table": pa.string(), "reason": pa.string(), **self._fields})
        self._terms: list[Term] = []
        self.outcomes = np.zeros(size, dtype=np.int8)
        self._kept: list[tuple[Array, pa.StructArray]] = []

    @property
    def used(self) -> Array:
        return self.outcomes == 0

    def has(self, outcome: str) -> Array:
        return self.outcomes == OUTCOMES.index(outcome)

    def reject(self, slates: Array, outcome: str) -> None:
        """Leave slates out, by index or mask. A slate keeps its first reason."""
        current = self.outcomes[slates]
        self.outcomes[slates] = np.where(current == 0, OUTCOMES.index(outcome), current)

    def count(self, name: str, number: int) -> None:
        """Add to one of ROW_COUNTS."""
        self.add("counts", "rows", name, number)

    def add(self, topic: Topic, row: str, column: str, value: float) -> None:
        if value:
            self._terms.append((topic, row, column, float(value)))

    def add_counts(self, topic: Topic, row: str, columns: Array) -> None:
        for column, count in zip(*np.unique(columns, return_counts=True), strict=True):
            self.add(topic, row, str(column), count)

    def account(self, reward: str, fate: Fate | Literal["read", "copies"], values: Array) -> None:
        self.add("rewards", reward, fate, values.sum())
        self.add("magnitudes", reward, fate, np.abs(values).sum())

    def account_rows(self, rows: Rows, mask: Array, fate: Fate | Literal["read"]) -> None:
        """The same for each reward that the masked rows hold."""
        for stored, name in self._rewards.items():
            if stored in rows and mask.any():
                self.account(name, fate, rows.amounts(stored)[mask])

    def set_aside(self, rows: Rows, mask: Array, count: str, reason: str | None = None) -> Rows:
        """Count the masked rows and keep them for inspection. Returns the others."""
        if not mask.any():
            return rows
        aside = rows.take(mask)
        size = len(aside)
        self.count(count, size)
        columns = [
            aside[name].cast(kind) if name in aside else pa.nulls(size, kind)
            for name, kind in self._fields.items()
        ]
        labels = [pa.repeat(rows.table, size), pa.repeat(reason or count, size)]
        self._kept.append(
            (aside.owner, pa.StructArray.from_arrays(labels + columns, type=self._rejected))
        )
        return rows.take(~mask)

    def set_aside_rejected(self, rows: Rows, count: str) -> Rows:
        """The same for the rows of slates that were left out, under their slate's reason."""
        for code in np.unique(self.outcomes[~self.used]):
            rows = self.set_aside(rows, self.outcomes[rows.owner] == code, count, OUTCOMES[code])
        return rows

    def columns(self) -> dict[str, pa.Array]:
        owner = np.concatenate([np.empty(0, np.int64), *(owner for owner, _ in self._kept)])
        kept = pa.concat_arrays([pa.array([], self._rejected), *(rows for _, rows in self._kept)])
        order = np.argsort(owner, kind="stable")
        return {
            "outcome": pa.array(OUTCOMES).take(self.outcomes),
            "rejected": arrow.as_lists(kept.take(order), owner[order], self.size),
        }

    def traces(self) -> pa.Array:
        terms = pa.array(self._terms, TERM)
        return arrow.as_lists(terms, np.zeros(len(terms), np.int64), self.size)
