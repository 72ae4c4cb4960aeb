"""On one machine, the runs meet through Arrow files and the slates are written by Arrow.

Passing the same bytes through Java, for its shuffle and its writer, costs as much as all the rest.
Each task of a first stage leaves a file of batches sorted by key. Each task of a second takes some
ranges of keys out of all those files.
"""

import tempfile
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ope_jobs.base import arrow
from ope_jobs.night.extract.assemble import Assembler
from ope_jobs.night.extract.plan import Grouped
from ope_jobs.night.extract.runs import RUNS
from ope_jobs.read.failures import ShortcutError
from ope_jobs.spark.tasks import numbered, task_count
from ope_jobs.spark.versions import parallelism, to_arrow

MOST_INPUT = 16 * 2**30
"""Bytes. Every range is looked up in every batch, and that grows with the square of the input."""
_BATCH_BYTES = 24 * 2**20
_RANGES_IN_PART = 4
_MOST_IN_RANGE = 16 * _BATCH_BYTES
_PARQUET = {"use_dictionary": False, "write_statistics": ["key"], "compression": "lz4"}
_NAMES = "name string"


def write_locally(grouped: Grouped, folder: Path, on_driver: bool) -> None:
    """Fill the new `folder` with Parquet files of slates, sorted by key."""
    from pyspark import SparkFiles  # a client for Spark Connect alone does not have it

    spark = grouped.spark
    # That is in Spark's scratch folder, which goes when Java ends, even if Python is killed.
    with tempfile.TemporaryDirectory(dir=SparkFiles.getRootDirectory()) as scratch:
        spill = partial(_spill, Path(scratch))
        if on_driver:
            spilled = list(spill(grouped.collected()))
        else:
            spilled = to_arrow(grouped.mapped(spill, _NAMES)).to_batches()
        # A task that was tried again may have left a second file, which none of these names.
        files = [Path(scratch, name) for batch in spilled for name in batch["name"].to_pylist()]
        ranges = sum(file.stat().st_size for file in files) // _BATCH_BYTES + 1
        # Each core gets as many tasks, and each task as many parts, here and in the later steps.
        cores = 1 if on_driver else parallelism(spark) or 1
        parts = _round_up(-(-ranges // _RANGES_IN_PART), cores)
        parts = _round_up(parts, task_count(spark, parts))
        writer = _Writer(grouped.assembler, files, folder, parts, -(-ranges // parts))
        folder.mkdir(parents=True)
        if on_driver:
            for part in range(parts):
                writer.write(part)
        else:
            to_arrow(numbered(spark, parts).mapInArrow(writer, _NAMES))


def _round_up(number: int, unit: int) -> int:
    return -(-number // unit) * unit


def _spill(scratch: Path, runs: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    name = uuid.uuid4().hex
    with pa.ipc.new_file(str(scratch / name), RUNS) as file:
        for batch in _large(runs):
            file.write_batch(batch.take(np.argsort(arrow.to_numpy(batch["key"]))))
    yield pa.record_batch({"name": [name]})


def _large(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    held, size = [], 0
    for batch in batches:
        held.append(batch)
        size += batch.nbytes
        if size > _BATCH_BYTES // 4:
            yield arrow.concatenate(held)
            held, size = [], 0
    if held:
        yield arrow.concatenate(held)


@dataclass(frozen=True)
class _Writer:
    """A file for each part, with a row group for each of its ranges of keys."""

    assembler: Assembler
    files: list[Path]
    folder: Path
    parts: int
    ranges: int

    def __call__(self, tasks: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in tasks:
            yield pa.record_batch({"name": [self.write(part) for part in batch["id"].to_pylist()]})

    def write(self, part: int) -> str:
        name, draft = f"part-{part:05}.parquet", self.folder / f".{uuid.uuid4().hex}"
        try:
            with pq.ParquetWriter(draft, self.assembler.schema, **_PARQUET) as file:
                for at in range(part * self.ranges, (part + 1) * self.ranges):
                    if len(slates := self.assembler.assemble(self._runs(at))):
                        file.write_batch(slates)
            draft.replace(self.folder / name)
        finally:
            draft.unlink(missing_ok=True)
        return name

    def _runs(self, at: int) -> pa.RecordBatch:
        """Those in one range, with each slate's together."""
        first, end = (edge * 2**64 // (self.parts * self.ranges) - 2**63 for edge in (at, at + 1))
        pieces = [pa.RecordBatch.from_pylist([], RUNS)]
        for batch in (batch for file in self.files for batch in _mapped(file)):
            keys = arrow.to_numpy(batch["key"])
            start = keys.searchsorted(np.int64(first))
            pieces.append(batch.slice(start, keys.searchsorted(np.int64(end - 1), "right") - start))
        if sum(piece.nbytes for piece in pieces) > _MOST_IN_RANGE:
            raise ShortcutError("one slate id has too many rows to hold at once")
        return arrow.concatenate(pieces).sort_by([("key", "ascending"), ("slate_id", "ascending")])


def _mapped(path: Path) -> list[pa.RecordBatch]:
    """The batches, of which only what is used is read."""
    with pa.memory_map(str(path)) as source:
        file = pa.ipc.open_file(source)
        return [file.get_batch(at) for at in range(file.num_record_batches)]
