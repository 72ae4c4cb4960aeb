"""Run a function over the stored slates in Spark's workers, and add up its tallies."""

import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame

from ope_core.inference.tally import Tally
from ope_jobs.base.errors import InputError
from ope_jobs.base.redact import redact_text
from ope_jobs.spark.tasks import mapped
from ope_jobs.spark.versions import partition_count, to_arrow
from ope_jobs.store.tallies import Key

_SCHEMA = pa.schema({"key": pa.string(), "data": pa.binary()})
_ADDED_BY_DRIVER = 8  # the most partitions whose totals go straight to the driver


@dataclass
class Totals:
    tallies: dict[Key, Tally] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    """Why a policy could not be evaluated, by its name."""

    def add(self, key: Key, tally: Tally) -> None:
        self.tallies[key] = self.tallies[key] + tally if key in self.tallies else tally

    def fail(self, policy: str, error: Exception) -> None:
        if isinstance(error, MemoryError):  # the machine's fault, not the policy's
            raise error
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        self.failures.setdefault(policy, redact_text(f"{kind}{error}")[:1000])

    def to_arrow(self) -> Iterator[pa.RecordBatch]:
        rows = ((key, tally.to_bytes()) for key, tally in self.tallies.items())
        failed = ((("failure", name), text.encode()) for name, text in self.failures.items())
        for group in (rows, failed):
            for key, data in group:
                yield pa.record_batch({"key": [json.dumps(key)], "data": [data]})

    @classmethod
    def from_arrow(cls, batches: Iterable[pa.RecordBatch]) -> "Totals":
        totals = cls()
        for batch in batches:
            for row in batch.to_pylist():
                key = tuple(json.loads(row["key"]))
                if key[0] == "failure":
                    totals.failures.setdefault(key[1], row["data"].decode())
                else:
                    totals.add(key, Tally.from_bytes(row["data"]))
        return totals


Count = Callable[[pa.RecordBatch, Totals], None]


def total(frame: DataFrame, count: Count, *, many: bool = False) -> Totals:
    """What `count` adds up over the frame's batches.

    Beyond a few partitions, or with `many` tallies in each, the workers first add those of each
    key. So the driver's memory does not grow with the log.
    """
    parts = mapped(frame, partial(_count_partition, count), _SCHEMA)
    partitions = partition_count(frame)
    if partitions is None or partitions > (1 if many else _ADDED_BY_DRIVER):
        parts = mapped(parts.repartition(_ADDED_BY_DRIVER, "key"), _merge, _SCHEMA)
    return Totals.from_arrow(to_arrow(parts).to_batches())


def counted(count: Count, batches: Iterable[pa.RecordBatch]) -> Totals:
    totals = Totals()
    for batch in batches:
        count(batch, totals)
    return totals


def _count_partition(count: Count, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    return counted(count, batches).to_arrow()


def _merge(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    return Totals.from_arrow(batches).to_arrow()
