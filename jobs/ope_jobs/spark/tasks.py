"""Cut work that Python does on its own into Spark tasks."""

import gc
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from ope_jobs.spark.versions import parallelism, spark_schema

_WAVES = 4
_MOST_IN_TASK = 8
Work = Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]


def mapped(frame: DataFrame, work: Work, schema: pa.Schema) -> DataFrame:
    """What `work` makes of each partition's batches, in Spark's workers."""
    return frame.mapInArrow(partial(_task, work), spark_schema(schema))


def _task(work: Work, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    yield from work(batches)
    pa.default_memory_pool().release_unused()  # an idle worker would keep it
    _freeze_imports()


@cache
def _freeze_imports() -> None:
    """A worker collects garbage after each task, and the libraries alone take 0.15 s to walk."""
    gc.collect()
    gc.freeze()


def task_count(spark: SparkSession, pieces: int) -> int:
    """A few for each core, as each task has a result to merge.

    No task gets many pieces, because a cluster may yet grow, or lose a task.
    """
    return min(pieces, max(_WAVES * parallelism(spark), -(-pieces // _MOST_IN_TASK)))


def numbered(spark: SparkSession, pieces: int) -> DataFrame:
    """A row for each piece, with its number as `id`."""
    return spark.range(pieces, numPartitions=task_count(spark, pieces))
