"""Before the shuffle: the rows of a slate that lie together become one row, a run.

Spark's cost goes by rows and values more than by bytes, and a slate has hundreds of values.
"""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ope_core.data.arrays import Array
from ope_jobs.base import arrow
from ope_jobs.base.days import micros
from ope_jobs.base.packing import pack
from ope_jobs.night.extract.census import census
from ope_jobs.night.extract.span import NO_TIME, Span
from ope_jobs.read.select import FAULT

NO_ID = "\0"
"""Begins the stand-in id of a row that has no slate_id."""
TABLES = ("impressions", "clicks", "candidates")
NEVER = np.iinfo(np.int64).max
RUNS = pa.schema(
    {
        "key": pa.int64(),
        "slate_id": pa.string(),
        "table": pa.int8(),  # an index into TABLES
        "size": pa.int64(),
        "first": pa.int64(),  # the earliest impression's time, or NEVER
        "today": pa.bool_(),  # whether an impression or a click may be of this day
        "rows": pa.binary(),
        "census": pa.string(),  # terms as JSON, on one of the runs that are packed together
    }
)


@dataclass(frozen=True)
class Packer:
    table: str
    schema: pa.Schema
    """The columns that are packed."""
    span: Span

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return (self._runs(batch) for batch in batches if len(batch))

    def _runs(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        ids = _ids(batch)
        starts = np.flatnonzero(arrow.changes(ids))
        if 2 * len(starts) > len(ids):  # scattered, but some may meet again within the batch
            order = np.argsort(arrow.to_numpy(ids.dictionary_encode().indices), kind="stable")
            batch, ids = batch.take(order), ids.take(order)
            starts = np.flatnonzero(arrow.changes(ids))
        bounds, ids = np.append(starts, len(batch)), ids.take(starts)
        columns = [batch[field.name].cast(field.type) for field in self.schema]
        table = np.full(len(starts), TABLES.index(self.table), np.int8)
        first, today, counted = self._of_day(batch, starts)
        facts = arrow.hash_text(ids), ids, table, np.diff(bounds), first, today
        return pa.record_batch([*facts, pack(columns, bounds), counted], schema=RUNS)

    def _of_day(self, batch: pa.RecordBatch, starts: Array) -> tuple[Array, Array, pa.Array]:
        """The columns `first`, `today` and `census`."""
        first, today = np.full(len(starts), NEVER), np.zeros(len(starts), dtype=bool)
        if self.table == "candidates":
            return first, today, pa.nulls(len(starts), pa.string())
        time = arrow.to_numpy(batch["timestamp"], NO_TIME)
        within = (time >= micros(self.span.start)) & (time < micros(self.span.end))
        today = np.logical_or.reduceat(within | (time == NO_TIME), starts)
        if self.table == "impressions":
            first = np.minimum.reduceat(np.where(time == NO_TIME, NEVER, time), starts)
        terms = census(self.table, batch, within & ~arrow.is_valid(batch[FAULT]))
        # The first run of this day carries them, because it is sure to be assembled.
        others = np.arange(len(starts)) != today.argmax()
        carrier = pa.array(np.zeros(len(starts), int), mask=others)
        return first, today, pa.array([json.dumps(terms)]).take(carrier)


def _ids(batch: pa.RecordBatch) -> pa.Array:
    """Rows without an id are spread out, or they would all meet in one group."""
    ids = batch["slate_id"].cast(pa.string())
    if not ids.null_count:
        return ids
    absent = ids.is_null()
    digests = arrow.hash_rows([batch[name].filter(absent) for name in (FAULT, "timestamp", "item")])
    stand_ins = pc.binary_join_element_wise(NO_ID, pa.array(digests).cast(pa.string()), "")
    return pc.replace_with_mask(ids, absent, stand_ins)
