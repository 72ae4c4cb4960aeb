"""Order each slate's impressions, and bring its propensities to the stored form."""

import numpy as np
import pyarrow.compute as pc

from ope_core.data.arrays import Array
from ope_jobs.base import arrow, limits
from ope_jobs.config.sources import Impressions
from ope_jobs.night.extract.ledger import Ledger, Rows
from ope_jobs.read.select import EMPTY_LIST, FAULT, SKIPPED, fault_prefix

_ROUNDING = 1e-6


def order_slots(rows: Rows, ledger: Ledger, first_position: int, slot_level: bool) -> Rows:
    """One row for each slot, from the top. Of a slot's duplicates, the earliest stays."""
    if rows[FAULT].null_count < len(rows.owner):
        for problem, outcome in ((SKIPPED, "skipped_events"), (EMPTY_LIST, "empty_slates")):
            marked = arrow.to_numpy(pc.starts_with(rows[FAULT], fault_prefix(problem)), False)
            ledger.reject(rows.owner[marked], outcome)
            rows = ledger.set_aside(rows, marked, "rejected_impressions", outcome)
        malformed = arrow.is_valid(rows[FAULT])
        ledger.reject(rows.owner[malformed], "malformed_slates")
        rows = ledger.set_aside(rows, malformed, "malformed_impressions")
    time, digest, position = (arrow.to_numpy(rows[n]) for n in ("timestamp", "digest", "position"))
    order = np.lexsort((time, digest, position, rows.owner))
    rows = rows.take(order)
    duplicate = arrow.same_as_previous(rows.owner, position[order], digest[order])
    rows = ledger.set_aside(rows, duplicate, "duplicate_impressions")

    owner, slot = rows.owner, slot_numbers(rows, first_position)
    same_slate = arrow.same_as_previous(owner)
    other_traffic = same_slate & ~arrow.same_as_previous(arrow.to_numpy(rows["traffic"]))
    ledger.reject(owner[arrow.same_as_previous(owner, slot) | other_traffic], "conflicting_slates")
    ledger.reject(owner[slot < 0 if slot_level else slot != arrow.ranks(owner)], "slates_with_gaps")
    ledger.reject(owner[slot >= limits.SLOTS], "oversized_slates")
    return rows


def slot_numbers(slots: Rows, first_position: int) -> Array:
    """Positions counted from 0."""
    return arrow.to_numpy(slots["position"]).astype(np.int64) - first_position


def propensities(slots: Rows, source: Impressions) -> tuple[Array, Array]:
    """Each slot's propensity, conditional where it was a prefix, and whether it is usable."""
    p = arrow.to_numpy(slots["propensity"])
    if source.kind == "recomputed":
        return np.full(len(p), np.nan), np.ones(len(p), dtype=bool)
    below = arrow.same_as_previous(slots.owner)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        p = 1 / p if source.inverse else p
        usable = is_probability(p)
        if source.kind == "prefix":
            p = p / np.where(below, np.roll(p, 1), 1.0)
            usable &= is_probability(p)
    if source.kind == "slate":
        usable &= ~below | np.isclose(p, np.roll(p, 1), rtol=_ROUNDING, atol=0)
    elif source.pinned:  # every policy keeps these slots, so their propensity is never used
        pinned = np.isin(slot_numbers(slots, source.first_position), source.pinned_slots)
        p, usable = np.where(pinned, 1.0, p), usable | pinned
    return np.where(usable, np.minimum(p, 1.0), p), usable


def is_probability(p: Array) -> Array:
    return (p > 0) & (p <= 1 + _ROUNDING)
