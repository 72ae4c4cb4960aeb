"""Order each slate's impressions, and number its slots."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ope_core.data.arrays import Array
from ope_jobs.base import arrow, limits
from ope_jobs.config.sources import Impressions
from ope_jobs.night.extract.ledger import Ledger, Rows
from ope_jobs.night.extract.span import NO_TIME
from ope_jobs.read.select import EMPTY_LIST, FAULT, SKIPPED, fault_prefix

RESERVED = "(reserved)"
"""Stands for the item of a pinned slot, where the log or the catalogue does not have it."""
_TRAFFIC = ("arm", "sample_weight", "keep_probability")
_NO_POSITION = 2**31  # sorts last


@dataclass(frozen=True)
class Slots:
    rows: Rows
    """One for each logged slot, from the top."""
    numbers: Array
    """Their positions, counted from 0."""
    tops: Array
    """For each slate, the position that the log gives its top slot."""


def in_order(rows: Rows) -> Rows:
    """By slate, position and time. Rows that share a slot get a `digest` of their content."""
    # One number sorts by slate and position, as a position fits in 33 bits with its sign.
    places = (rows.owner << 33) + arrow.to_numpy(rows["position"].cast(pa.int64()), _NO_POSITION)
    digest = np.zeros(len(places), np.int64)
    order = np.argsort(places, kind="stable")
    if (again := arrow.same_as_previous(places[order])).any():
        shared = order[again | np.roll(again, -1)]
        names = [f.name for f in rows.fields.type if f.name not in ("timestamp", "event_id", FAULT)]
        copies = rows.take(shared)
        digest[shared] = arrow.hash_rows([_comparable(copies, name) for name in names])
        order = np.lexsort((digest, arrow.to_numpy(rows["timestamp"], NO_TIME), places))
    rows = rows.with_column("digest", pa.array(digest))
    return rows.take(order) if (np.diff(order) < 0).any() else rows


def _comparable(rows: Rows, name: str) -> pa.Array:
    """A blank reward is 0, and NaN is blank, so copies in two kinds of file are still equal."""
    if name.startswith("reward_"):
        return pa.array(rows.amounts(name))
    return pc.if_else(rows[name].is_null(nan_is_null=True), None, rows[name])


def order_slots(rows: Rows, ledger: Ledger, source: Impressions, slot_level: bool) -> Slots:
    """`rows` are `in_order`."""
    rows = _without_duplicates(_readable(rows, ledger), ledger)
    owner, position = rows.owner, arrow.to_numpy(rows["position"]).astype(np.int64)
    same_slate = arrow.same_as_previous(owner)
    tops = np.full(ledger.size, source.top_position)
    if source.first_position == "any":
        tops[owner[~same_slate]] = position[~same_slate]
    slot = position - tops[owner]
    other_traffic = same_slate & np.any([arrow.changes(rows[name]) for name in _TRAFFIC], axis=0)
    ledger.reject(owner[arrow.same_as_previous(owner, slot) | other_traffic], "conflicting_slates")
    gap = slot < 0 if slot_level else _below_a_gap(owner, slot, source.pinned_slots)
    ledger.reject(owner[gap], "slates_with_gaps")
    ledger.reject(owner[slot >= limits.SLOTS], "oversized_slates")
    return Slots(rows, slot, tops)


def _readable(rows: Rows, ledger: Ledger) -> Rows:
    if rows[FAULT].null_count == len(rows):
        return rows
    for problem, outcome in ((SKIPPED, "skipped_events"), (EMPTY_LIST, "empty_slates")):
        marked = arrow.to_numpy(pc.starts_with(rows[FAULT], fault_prefix(problem)), False)
        ledger.reject(rows.owner[marked], outcome)
        rows = ledger.set_aside(rows, marked, "rejected_impressions", outcome)
    malformed = arrow.is_valid(rows[FAULT])
    ledger.reject(rows.owner[malformed], "malformed_slates")
    ledger.account_rows(rows, malformed, "malformed")
    return ledger.set_aside(rows, malformed, "malformed_impressions")


def _without_duplicates(rows: Rows, ledger: Ledger) -> Rows:
    """Of a slot's copies, by event id or content, the first stays."""
    if not arrow.same_as_previous(rows.owner, arrow.to_numpy(rows["position"])).any():
        return rows
    for name in ("event_id", "digest"):
        if name not in rows:
            continue
        time, position = (arrow.to_numpy(rows[n]) for n in ("timestamp", "position"))
        digest = arrow.to_numpy(rows["digest"])
        if name == "digest":
            identity, order = digest, np.lexsort((time, digest, position, rows.owner))
        else:
            identity = event_codes(rows)
            order = np.lexsort((digest, time, identity, position, rows.owner))
        rows = rows.take(order)
        duplicate = arrow.same_as_previous(rows.owner, position[order], identity[order])
        differing = duplicate & ~arrow.same_as_previous(digest[order])
        ledger.add("conflicts", "impressions", "rows", differing.sum())
        ledger.account_rows(rows, duplicate, "repeat")
        rows = ledger.set_aside(rows, duplicate, "duplicate_impressions")
    return rows


def event_codes(rows: Rows) -> Array:
    """A number for each event id. Each row that has none gets a negative one of its own."""
    own = -1 - np.arange(len(rows.owner))
    if "event_id" not in rows:
        return own
    codes = arrow.to_numpy(rows["event_id"].dictionary_encode().indices, -1)
    return np.where(codes < 0, own, codes)


def _below_a_gap(owner: Array, slot: Array, reserved: tuple[int, ...]) -> Array:
    """Every position above a slot must be logged, but for the reserved ones."""
    rank = arrow.ranks(owner)
    if not reserved:
        return slot != rank
    free = ~np.isin(slot, reserved)
    before: Array = np.cumsum(free) - free
    return slot - np.searchsorted(reserved, slot) != before - before[np.arange(len(slot)) - rank]


@dataclass(frozen=True)
class Filled:
    """The logged slots, and among them the reserved ones that the log omits."""

    owner: Array
    numbers: Array
    logged: Array
    """Each one's index among the logged slots, or -1."""

    @classmethod
    def of(cls, slots: Slots, fillable: Array) -> "Filled":
        """`fillable` marks the slates whose only gaps are reserved."""
        owner, numbers = slots.rows.owner, slots.numbers
        above = np.where(arrow.same_as_previous(owner), np.roll(numbers, 1), -1)
        sizes = np.where(fillable[owner], numbers - above, 1)
        below = np.repeat(np.arange(len(owner)), sizes)
        distance = np.cumsum(sizes)[below] - 1 - np.arange(len(below))
        return cls(owner[below], numbers[below] - distance, np.where(distance, -1, below))

    def spread(self, values: Array | pa.Array, fill: object) -> pa.Array:
        """Values of the logged slots, with `fill` in the others."""
        column = values if isinstance(values, pa.Array) else pa.array(values)
        if len(column) == len(self.logged):
            return column
        filler = pa.array([fill], column.type)
        return pa.concat_arrays([filler, column]).take(self.logged + 1)
