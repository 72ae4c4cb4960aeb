"""Read Parquet with Arrow inside Spark's workers, at a third of the cost of Spark's own reader.

It converts nothing and judges nothing. It serves plain columns whose cells `select` would pass on
as they are, and at the first other cell it raises ShortcutError, so that Spark reads the night.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import ceil

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyspark.sql import types as T

from ope_core.data.arrays import Array
from ope_jobs.base import arrow
from ope_jobs.read import values
from ope_jobs.read.columns import Found, find
from ope_jobs.read.failures import ShortcutError
from ope_jobs.read.parts import Part
from ope_jobs.read.select import FAULT, Want
from ope_jobs.spark.files import Entry, Files

_BATCH_CELLS = 2_000_000
_SPLIT_BYTES = 128 * 2**20
_READ_BYTES = 4 * 2**20
_TYPES = {
    "id": pa.string(),
    "text": pa.string(),
    "time": pa.timestamp("us", "UTC"),
    "position": pa.int32(),
}


@dataclass(frozen=True)
class Columns:
    """What to read of a part's files."""

    files: Files
    wants: Mapping[str, Want]
    stored_as: dict[str, str]
    """The files' name for each wanted column that they have."""
    since: float

    def of(self, batch: pa.RecordBatch, name: str) -> pa.Array:
        want = self.wants[name]
        kind = _TYPES.get(want.kind, pa.float64())
        if name not in self.stored_as:
            cells = pa.nulls(len(batch), kind)
        else:
            cells = batch[self.stored_as[name]].cast(kind, safe=want.kind == "position")
            if not self._is_plain(cells, want):
                raise ShortcutError(f"column {self.stored_as[name]!r} has cells to convert")
        return cells if want.default is None else pc.fill_null(cells, want.default)

    def _is_plain(self, cells: pa.Array, want: Want) -> bool:
        if cells.null_count and not want.may_be_blank:
            return False
        if cells.type == pa.string():
            characters = arrow.text_buffers(cells)[1].tobytes()
            is_suspect = b" " in characters or b"." in characters  # the pattern is slow
            if is_suspect and pc.match_substring_regex(cells, values.REWRITTEN).true_count:
                return False
            return not pc.is_in(cells, pa.array(["", *want.nulls])).true_count
        numbers = arrow.to_numpy(cells.drop_null())
        if want.kind == "time":
            return bool(((numbers >= self.since) & (numbers <= values.LAST_TIME)).all())
        if want.kind == "position":
            return bool((numbers >= 0).all())
        return want.kind == "score" or not np.isinf(numbers).any()


@dataclass(frozen=True)
class Split:
    """Every `of`-th row group of a file, from the one at `index`."""

    columns: Columns
    name: str
    file: Entry
    index: int
    of: int

    @property
    def size(self) -> float:
        return self.file.size / self.of

    def batches(self, first: int, last: int) -> Iterator[pa.RecordBatch]:
        """The rows whose time in microseconds is from `first` to `last`, or unknown."""
        try:
            yield from self._batches(first, last)
        except (OSError, pa.ArrowException) as error:
            raise ShortcutError(f"Arrow cannot read {self.name}: {error}") from None

    def _batches(self, first: int, last: int) -> Iterator[pa.RecordBatch]:
        columns, stored_as = self.columns, self.columns.stored_as
        file = columns.files.open(self.file)
        parquet = pq.ParquetFile(
            file, buffer_size=_READ_BYTES, pre_buffer=False, coerce_int96_timestamp_unit="us"
        )

        def read(group: int, *names: str) -> Iterator[pa.RecordBatch]:
            stored = list({stored_as[name] for name in names})
            size = _BATCH_CELLS // len(stored)
            return parquet.iter_batches(size, [group], stored, use_threads=False)

        def near(batch: pa.RecordBatch) -> Array:
            times = arrow.to_numpy(columns.of(batch, "timestamp"), first)
            return (times >= first) & (times <= last)

        is_timed = "timestamp" in stored_as
        for group in range(self.index, parquet.num_row_groups, self.of):
            if is_timed and not any(near(batch).any() for batch in read(group, "timestamp")):
                continue
            for batch in read(group, *stored_as):
                if is_timed and not (kept := near(batch)).all():
                    batch = batch.filter(kept)
                cells = {name: columns.of(batch, name) for name in columns.wants}
                yield pa.record_batch(cells | {FAULT: pa.nulls(len(batch), pa.string())})


def direct_splits(part: Part, wants: Mapping[str, Want]) -> list[Split]:
    """Empty where only Spark can read the part."""
    if part.dialect.format != "parquet" or part.files is None or part.removed is not None:
        return []
    stored_as = {}
    for name, want in wants.items():
        if found := find(part, want.ours):
            if not _is_stored_as_wanted(part, found, want):
                return []
            stored_as[name] = found.stored_as
    columns, splits = Columns(part.files, dict(wants), stored_as, part.since), []
    for name, file in part.entries.items():
        shares = ceil(file.size / _SPLIT_BYTES)
        splits += [Split(columns, name, file, index, shares) for index in range(shares)]
    return splits


def _is_stored_as_wanted(part: Part, found: Found, want: Want) -> bool:
    dialect = part.dialect
    if found.stored_as not in dialect.schema.names or found.stored_as in dialect.absent:
        return False  # it is a folder's name, or only other files have it
    stored = dialect.schema[found.stored_as].dataType
    if want.kind == "time":
        is_utc = isinstance(found.kind, T.TimestampNTZType) and not part.source.time_zone
        return is_utc or isinstance(found.kind, T.TimestampType)
    if stored != found.kind or want.kind == "version":
        return False
    if want.kind in ("id", "text"):
        return isinstance(stored, T.StringType | T.IntegralType)
    if want.kind == "position":
        return isinstance(stored, T.IntegralType)
    return isinstance(stored, T.IntegralType | T.FloatType | T.DoubleType | T.BooleanType)
