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
    ids, (listed, shown) = arrow.encode_ids(rows["item"], slots["item"])
    width = max(len(ids), 1)
    slot_keys = slots.owner * width + shown

    source = np.flatnonzero(needed[rows.owner] & ~malformed)
    keys = rows.owner[source] * width + listed[source]
    order = np.argsort(keys, kind="stable")
    keys, source = keys[order], source[order]
    columns = [field.name for field in rows.fields.type if field.name not in ("item", FAULT)]
    again = arrow.same_as_previous(keys)
    if again.any():
        _check_duplicates(rows.take(source[again]), rows.take(source[np.roll(again, -1)]), ledger)
        keys, source = keys[~again], source[~again]

    exempt = exempt & needed[slots.owner]
    added = np.unique(slot_keys[exempt & (arrow.lookup(keys, slot_keys) < 0)])
    if len(added):
        at = np.searchsorted(keys, added)
        keys, source = np.insert(keys, at, added), np.insert(source, at, -1)

    owner, code = np.divmod(keys, width)
    sizes = np.bincount(owner, minlength=ledger.size)
    unlisted = np.bincount(owner[source >= 0], minlength=ledger.size) == 0
    unlisted &= np.bincount(slots.owner[~exempt], minlength=ledger.size) > 0
    found = arrow.lookup(keys, slot_keys)
    ledger.reject(needed & (unlisted | (sizes == 0)), "slates_without_candidates")
    ledger.reject(sizes > limits.CANDIDATES, "oversized_slates")
    ledger.reject(slots.owner[(found < 0) & needed[slots.owner]], "shown_not_in_candidates")
    taken = pa.array(source, mask=source < 0)
    flat = {
        "candidate_items": ids.take(code),
        "candidate_ids": pa.array(arrow.hash_text(ids)[code]),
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
    ledger.count("duplicate_candidates", later.owner[~differ])
