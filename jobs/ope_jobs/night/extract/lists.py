"""The rankers' lists. Their rows travel among the candidates', and are told apart by `ranker`."""

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ope_core.data.arrays import Array
from ope_jobs.base import arrow, limits
from ope_jobs.base.layout import Layout
from ope_jobs.config import Config
from ope_jobs.night.extract.candidates import join_candidates
from ope_jobs.night.extract.ledger import Ledger, Rows
from ope_jobs.read.parts import Part
from ope_jobs.read.select import FAULT, Want, select

_WANTS = {
    "slate_id": Want("slate_id", "id"),
    "timestamp": Want("timestamp", "time", required=False, nullable=True),
    "ranker": Want("ranker", "id"),
    "position": Want("position", "position", nullable=True),
    "item": Want("item", "id", nullable=True),
}


def list_rows(part: Part, config: Config, layout: Layout) -> DataFrame:
    """As candidates which no score would show. A row without an item marks an empty list."""
    frame = select(part, _WANTS, origin=True)
    frame = frame.withColumn("position", F.coalesce("position", "entry")).drop("file", "entry")
    own = (name for name in config.scores if name not in config.item_features)
    return frame.withColumns({layout.stored("candidate", name): F.lit(-np.inf) for name in own})


def join_lists(
    rows: Rows, slots: Rows, exempt: Array, needed: Array, ledger: Ledger
) -> tuple[Array, dict[str, pa.Array]]:
    """As `join_candidates`, with two more columns: each slate's `rankers`, and their `lists` as
    indices among its candidates. The lists' items are candidates too."""
    is_entry = arrow.is_valid(rows["ranker"]) & ~arrow.is_valid(rows[FAULT])
    entries, starts = _in_order(rows.take(is_entry & needed[rows.owner]), ledger)
    filled = arrow.is_valid(entries["item"])
    ids = [each["item"].cast(pa.string()) for each in (slots, entries.take(filled))]
    items = pa.StructArray.from_arrays([pa.concat_arrays(ids)], ["item"])
    wanted = Rows(slots.table, np.append(slots.owner, entries.owner[filled]), items)
    exempt = np.append(exempt, np.ones(filled.sum(), dtype=bool))
    found, columns = join_candidates(_candidates(rows, is_entry), wanted, exempt, needed, ledger)
    shown, listed = np.split(found, [len(slots.owner)])
    which, owner = np.cumsum(starts) - 1, entries.owner[starts]
    lists = arrow.as_lists(pa.array(listed, pa.int32()), which[filled], len(owner))
    rankers = entries["ranker"].filter(starts).cast(pa.string())
    return shown, columns | {
        "rankers": arrow.as_lists(rankers, owner, ledger.size),
        "lists": arrow.as_lists(lists, owner, ledger.size),
    }


def _in_order(rows: Rows, ledger: Ledger) -> tuple[Rows, Array]:
    """By slate, ranker and position, without copies; and true for each list's first row."""
    ranker = arrow.hash_text(rows["ranker"].cast(pa.string()))
    item = arrow.hash_text(rows["item"].cast(pa.string()))
    position = arrow.to_numpy(rows["position"])
    order = np.lexsort((item, position, ranker, rows.owner))
    is_copy = arrow.same_as_previous(*(x[order] for x in (rows.owner, ranker, position, item)))
    ledger.count("duplicate_candidates", is_copy.sum())
    order = order[~is_copy]
    rows, position = rows.take(order), position[order]
    starts = ~arrow.same_as_previous(rows.owner, ranker[order])
    filled = arrow.is_valid(rows["item"])
    follows = (position == np.roll(position, 1) + 1) & (np.roll(filled, 1) | ~filled)
    ledger.reject(rows.owner[np.where(starts, position > 1, ~follows)], "conflicting_candidates")
    ledger.reject(rows.owner[position > limits.SLOTS], "oversized_slates")
    return rows, starts


def _candidates(rows: Rows, is_entry: Array) -> Rows:
    """The candidates' own rows, and one for each item that only a list has."""
    named = np.flatnonzero(is_entry & arrow.is_valid(rows["item"]))
    rows, own = rows.take(np.append(np.flatnonzero(~is_entry), named)), np.count_nonzero(~is_entry)
    order, fresh = arrow.order_within(rows.owner, rows["item"].cast(pa.string()))
    rows = rows.take(order[fresh | (order < own)])
    names = [field.name for field in rows.fields.type if field.name not in ("ranker", "position")]
    fields = pa.StructArray.from_arrays([rows[name] for name in names], names)
    return Rows(rows.table, rows.owner, fields)
