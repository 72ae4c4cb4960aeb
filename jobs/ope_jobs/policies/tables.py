"""A policy given as a table of item-position probabilities."""

import hashlib
from functools import reduce

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from ope_core.data.arrays import Array, divide
from ope_jobs.base import arrow, limits
from ope_jobs.base.errors import InputError
from ope_jobs.config import Config
from ope_jobs.config.policies import PolicySpec
from ope_jobs.policies.resource import Resource
from ope_jobs.read.listing import Days
from ope_jobs.read.parts import open_parts
from ope_jobs.read.select import FAULT, Want, describe_fault, select
from ope_jobs.spark.session import session
from ope_jobs.spark.versions import to_arrow
from ope_jobs.store.batch import Batch

_ROWS = 5_000_000
_ROUNDING = 1e-3


def fetch_table(spec: PolicySpec, config: Config) -> Resource:
    """The table as sorted item hashes, with a column of probabilities for each position."""
    assert spec.probabilities
    days = Days(snapshot=True)
    parts = open_parts(session(config.spark, 0), config, "probabilities", spec.probabilities, days)
    wants = {
        "item": Want("item", "id"),
        "position": Want("position", "position"),
        "probability": Want("probability", "number"),
    }
    frame = reduce(DataFrame.unionByName, (select(part, wants) for part in parts))
    rows, where = to_arrow(frame.distinct().limit(_ROWS + 1)), parts[0].label
    if not 0 < len(rows) <= _ROWS:
        raise InputError(f"{where} must have from 1 to {_ROWS:,} rows.")
    items, positions, shares, faults = (rows[name].combine_chunks() for name in [*wants, FAULT])
    if faults.null_count < len(faults):
        raise InputError(describe_fault(faults.drop_null()[0].as_py()))
    first = config.impressions.top_position
    slot, p = arrow.to_numpy(positions) - first, arrow.to_numpy(shares)
    if slot.min() < 0 or slot.max() >= limits.SLOTS or not (p >= 0).all():
        raise InputError(
            f"{where}: each row needs a probability of at least 0, and a position that counts "
            f"from `impressions.first_position`, {first}."
        )
    hashes, item = np.unique(arrow.hash_text(items), return_inverse=True)
    table = np.zeros((slot.max() + 1, len(hashes)))
    np.add.at(table, (slot, item), p)
    for at, whole in enumerate(table.sum(axis=1)):
        if abs(whole - 1) > _ROUNDING and at not in config.impressions.pinned_slots:
            raise InputError(
                f"{where}: the probabilities at position {at + first} add up to {whole:.4g}. "
                "Make each position's add up to 1."
            )
    columns = {"id": hashes} | {str(at): row for at, row in enumerate(table)}
    digest = hashlib.sha256(hashes.tobytes() + table.tobytes()).hexdigest()[:16]
    return Resource({"digest": digest}, arrow.to_ipc(pa.table(columns)))


def table_probabilities(resource: Resource, batch: Batch) -> tuple[Array, Array]:
    """(n, L, A) or (L, A), shared among each slate's candidates; and the slates that have any."""
    hashes, *rows = (column.to_numpy() for column in arrow.from_ipc(resource.payload).columns)
    table = np.pad(np.stack(rows), [(0, 0), (0, 1)])  # an item that it does not list gets 0
    p = np.moveaxis(table[:, arrow.lookup(hashes, batch.hashes)], 0, -2)
    if p.ndim == 3:
        p = p * batch.exists[:, None, :]
    whole = p.sum(axis=-1, keepdims=True)
    depth = np.minimum(batch.slates.slot_positions, len(rows) - 1)
    empty = np.broadcast_to(whole[..., 0] == 0, (len(batch), len(rows)))
    stuck = np.take_along_axis(empty, depth, axis=1) & batch.slates.free
    return divide(p, whole), ~stuck.any(axis=1)
