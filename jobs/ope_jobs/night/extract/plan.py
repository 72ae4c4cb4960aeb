"""The Spark plan from typed tables to each slate's runs of rows, with one shuffle of them all."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ope_jobs.base.days import micros
from ope_jobs.config import Config
from ope_jobs.night.extract.assemble import Assembler
from ope_jobs.night.extract.runs import RUNS, Packer
from ope_jobs.night.extract.side import collect_catalogue, keyed
from ope_jobs.night.extract.sources import near
from ope_jobs.night.extract.span import Span
from ope_jobs.night.extract.tables import Tables
from ope_jobs.read.direct import Split
from ope_jobs.spark.versions import arrow_schema, spark_schema

_TASK_BYTES = 64 * 2**20


@dataclass(frozen=True)
class Grouped:
    runs: DataFrame
    """Those of one slate follow each other."""
    assembler: Assembler
    catalogue: pa.Table | None
    counts: dict[str, int]
    """The malformed rows of the side tables."""


def group_tables(
    tables: Tables, config: Config, span: Span, only: list[str] | None = None
) -> Grouped:
    """`only` names the slates that are wanted."""
    frames, counts = dict(tables.frames), {}
    spark = frames["impressions"].sparkSession
    direct = dict(tables.direct) if only is None else {}
    for side, key, main in (("users", "user", "impressions"), ("items", "item", "candidates")):
        if side in frames:
            tolerated = config.gate.malformed_rows
            rows, counts[f"malformed_{side}"] = keyed(frames[side], key, side, tolerated)
            frames[main] = frames[main].join(rows, key, "left")
            direct.pop(main, None)
    catalogue = items = None
    if tables.layout.candidates == "catalogue":
        rows, _ = keyed(frames.pop("candidates"), "item", "candidates", tolerated=0)
        catalogue = collect_catalogue(rows)
        items = catalogue["item"].combine_chunks()
    found = {
        "impressions": frames["impressions"],
        "clicks": tables.clicks(config, span),
        "candidates": frames.get("candidates"),
    }
    packers = {name: _packer(name, frame, span) for name, frame in found.items() if frame}
    wanted = F.lit(True) if only is None else F.col("slate_id").isin(only)
    runs = [
        near(frame, span).where(wanted).mapInArrow(packers[name], spark_schema(RUNS))
        for name, frame in found.items()
        if frame and name not in direct
    ]
    if splits := [(packers[name], split) for name, own in direct.items() for split in own]:
        runs.insert(0, _read_directly(spark, splits))
    together = reduce(lambda a, b: a.union(b), runs)
    if spark.conf.get("spark.sql.shuffle.partitions") == "1":  # too little work for a second worker
        together = together.coalesce(1)
    together = together.repartition("key").sortWithinPartitions("key", "slate_id")
    schemas = {name: packer.schema for name, packer in packers.items()}
    assembler = Assembler(config, tables.layout, span, items, schemas)
    return Grouped(together, assembler, catalogue, counts)


def _packer(table: str, frame: DataFrame, span: Span) -> Packer:
    spent = ("slate_id", "timestamp") if table == "candidates" else ("slate_id",)
    fields = ((f.name, f.type) for f in arrow_schema(frame.schema) if f.name not in spent)
    return Packer(table, pa.schema(fields), span)


def _read_directly(spark: SparkSession, splits: list[tuple[Packer, Split]]) -> DataFrame:
    splits = sorted(splits, key=lambda pair: -pair[1].size)
    tasks = min(len(splits), int(sum(split.size for _, split in splits) // _TASK_BYTES) + 1)
    shares = [splits[task::tasks] for task in range(tasks)]
    return spark.range(tasks, numPartitions=tasks).mapInArrow(
        partial(_runs_of, shares), spark_schema(RUNS)
    )


def _runs_of(
    shares: list[list[tuple[Packer, Split]]], tasks: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for batch in tasks:
        for task in batch["id"].to_pylist():
            for packer, split in shares[task]:
                yield from packer(split.batches(*map(micros, packer.span.reach)))
