"""The Spark plan from typed tables to each slate's runs of rows, with one shuffle of them all."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ope_jobs.base.days import micros
from ope_jobs.config import Config
from ope_jobs.night.extract.assemble import Assembler
from ope_jobs.night.extract.census import FLAG
from ope_jobs.night.extract.runs import RUNS, Packer
from ope_jobs.night.extract.side import collect_catalogue, keyed
from ope_jobs.night.extract.sources import near
from ope_jobs.night.extract.span import Span
from ope_jobs.night.extract.tables import Tables
from ope_jobs.night.extract.traces import Term
from ope_jobs.read.direct import Split
from ope_jobs.spark.tasks import mapped, numbered, task_count
from ope_jobs.spark.tuning import effective
from ope_jobs.spark.versions import arrow_schema

_TASK_BYTES = 64 * 2**20
_NOT_PACKED = {"impressions": ("file", "entry"), "clicks": (FLAG,), "candidates": ("timestamp",)}
"""By table, the columns that nothing reads after the shuffle."""


@dataclass(frozen=True)
class Plan:
    runs: DataFrame
    """Those of one slate follow each other."""
    assembler: Assembler
    catalogue: pa.Table | None
    terms: list[Term]
    """They count the malformed rows of the side tables."""


def plan_night(tables: Tables, config: Config, span: Span, only: list[str] | None = None) -> Plan:
    """`only` names the slates that are wanted."""
    frames, spark = dict(tables.frames), tables.frames["impressions"].sparkSession
    direct = dict(tables.direct) if only is None else {}
    terms: list[Term] = []
    for side, key, main in (("users", "user", "impressions"), ("items", "item", "candidates")):
        if side in frames:
            rows, malformed = keyed(frames[side], key, side, config.gate.malformed_rows)
            terms.append(("counts", "rows", f"malformed_{side}", malformed))
            frames[main] = frames[main].join(rows, key, "left")
            direct.pop(main, None)
    catalogue = items = None
    if tables.layout.candidates == "catalogue":
        catalogue = collect_catalogue(frames.pop("candidates"))
        items = catalogue["item"].combine_chunks()
    if clicks := tables.clicks(config, span):
        frames["clicks"] = clicks
    packers = {name: _packer(name, frames[name], span) for name in _NOT_PACKED if name in frames}
    splits = [(packers[name], split) for name, own in direct.items() for split in own]
    runs = [_packed_splits(spark, splits)] if splits else []
    for name, packer in packers.items():
        if name not in direct:
            rows = near(frames[name], span, strays=name == "clicks")
            rows = rows if only is None else rows.where(F.col("slate_id").isin(only))
            runs.append(mapped(rows, packer, RUNS))
    schemas = {name: packer.schema for name, packer in packers.items()}
    assembler = Assembler(config, tables.layout, span, items, schemas)
    return Plan(_shuffled(reduce(lambda a, b: a.union(b), runs)), assembler, catalogue, terms)


def _packer(table: str, frame: DataFrame, span: Span) -> Packer:
    left_out = ("slate_id", *_NOT_PACKED[table])
    fields = ((f.name, f.type) for f in arrow_schema(frame.schema) if f.name not in left_out)
    return Packer(table, pa.schema(fields), span)


def _shuffled(runs: DataFrame) -> DataFrame:
    if effective(runs.sparkSession, "spark.sql.shuffle.partitions") == "1":
        runs = runs.coalesce(1)  # a small night need not start a Python worker for each table
    return runs.repartition("key").sortWithinPartitions("key", "slate_id")


def _packed_splits(spark: SparkSession, splits: list[tuple[Packer, Split]]) -> DataFrame:
    """The runs of the files that Arrow reads in the workers. Each task gets about as many bytes."""
    splits = sorted(splits, key=lambda pair: -pair[1].size)
    by_size = int(sum(split.size for _, split in splits) // _TASK_BYTES) + 1
    tasks = task_count(spark, min(len(splits), by_size))
    read = partial(_read_shares, [splits[task::tasks] for task in range(tasks)])
    return mapped(numbered(spark, tasks), read, RUNS)


def _read_shares(
    shares: list[list[tuple[Packer, Split]]], tasks: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    numbers = (task for batch in tasks for task in batch["id"].to_pylist())
    for packer, split in (pair for task in numbers for pair in shares[task]):
        for batch in split.batches(*map(micros, packer.span.reach)):
            file = pa.DictionaryArray.from_arrays(np.zeros(len(batch), np.int8), [split.name])
            yield from packer([batch.append_column("file", file)])
