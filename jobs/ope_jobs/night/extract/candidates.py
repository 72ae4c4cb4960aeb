"""Order each slate's candidates by id, and find the shown items among them."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ope_core.data.arrays import Array
from ope_jobs.base import arrow, limits
from ope_jobs.base.packing import pack
from ope_jobs.night.extract.ledger import Ledger, Rows
from ope_jobs.read.select import FAULT


def in_catalogue(
    slots: Rows, items: pa.Array, pinned: Array, needed: Array, ledger: Ledger
) -> Array:
    """Each slot's index in the catalogue. A pinned item that it lacks gets the one past its end."""
    shown = arrow.to_numpy(pc.index_in(slots["item"], items), -1)
    shown = np.where(pinned & (shown < 0), np.int32(len(items)), shown)
    ledger.reject(slots.owner[(shown < 0) & needed[slots.owner]], "shown_not_in_candidates")
    return shown


def join_candidates(
    rows: Rows, slots: Rows, exempt: Array, needed: Array, ledger: Ledger
) -> tuple[Array, dict[str, pa.Array]]:
    """Each slot's index among its slate's candidates, and those candidates packed by column.

    Only the `needed` slates get candidates. The items of `exempt` slots are added where absent.
    """
    malformed = arrow.is_valid(rows[FAULT]) & needed[rows.owner]
    ledger.reject(rows.owner[malformed], "malformed_slates")
    ledger.set_aside(rows, malformed, "malformed_candidates")
    rows = rows.take(needed[rows.owner] & ~malformed)
    # Sorted together, a slot follows the candidate that it shows.
    ids = pa.concat_arrays([each["item"].cast(pa.string()) for each in (rows, slots)])
    owners, count = np.append(rows.owner, slots.owner), len(rows.owner)
    order, fresh = arrow.order_within(owners, ids)
    if len(again := np.flatnonzero((order < count) & ~fresh)):
        _check_duplicates(rows.take(order[again]), rows.take(order[again - 1]), ledger)
    source, of_slots = order[fresh], np.flatnonzero(order >= count)
    shown = np.empty(len(slots.owner), np.int64)
    shown[order[of_slots] - count] = np.cumsum(fresh)[of_slots] - 1
    kept, exempt = source < count, exempt & needed[slots.owner]
    kept[shown[exempt]] = True
    found, source = np.where(kept[shown], np.cumsum(kept)[shown] - 1, -1), source[kept]

    sizes = np.bincount(owners[source], minlength=ledger.size)
    unlisted = np.bincount(rows.owner, minlength=ledger.size) == 0
    unlisted &= np.bincount(slots.owner[~exempt], minlength=ledger.size) > 0
    ledger.reject(needed & (unlisted | (sizes == 0)), "slates_without_candidates")
    ledger.reject(sizes > limits.CANDIDATES, "oversized_slates")
    ledger.reject(slots.owner[(found < 0) & needed[slots.owner]], "shown_not_in_candidates")
    added, items = source >= count, pc.fill_null(ids.take(source), "")
    taken = pa.array(source, mask=added if added.any() else None)
    columns = [field.name for field in rows.fields.type if field.name not in ("item", FAULT)]
    flat = {
        "candidate_items": items,
        "candidate_ids": pa.array(arrow.hash_text(items)),
        **{name: rows[name].take(taken) for name in columns},
    }
    bounds = arrow.bounds(sizes)
    lists = {name: pack([values], bounds) for name, values in flat.items()}
    lists["candidate_count"] = pa.array(sizes, pa.int32())
    return np.where(found < 0, -1, found - bounds[slots.owner]), lists


def _check_duplicates(later: Rows, earlier: Rows, ledger: Ledger) -> None:
    differ = np.zeros(len(later.owner), dtype=bool)
    for field in later.fields.type:
        a, b = later[field.name], earlier[field.name]
        blank = [arrow.to_numpy(pc.is_null(side, nan_is_null=True)) for side in (a, b)]
        differ |= ~(arrow.to_numpy(pc.equal(a, b), False) | (blank[0] & blank[1]))
    ledger.reject(later.owner[differ], "conflicting_candidates")
    ledger.set_aside(later, differ, "duplicate_candidates", "conflicting_candidates")
    ledger.count("duplicate_candidates", (~differ).sum())
