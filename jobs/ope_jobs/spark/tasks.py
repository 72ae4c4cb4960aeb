"""Cut work that Python does on its own into Spark tasks."""

from pyspark.sql import DataFrame, SparkSession

from ope_jobs.spark.versions import is_local, parallelism

_WAVES = 4


def task_count(spark: SparkSession, pieces: int) -> int:
    """On one machine, a few for each core: after each task, its worker collects all garbage.

    A cluster may yet grow, or lose a task, so there each piece is a task.
    """
    return min(pieces, _WAVES * (parallelism(spark) or 1)) if is_local(spark) else pieces


def numbered(spark: SparkSession, pieces: int) -> DataFrame:
    """A row for each piece, with its number as `id`."""
    return spark.range(pieces, numPartitions=task_count(spark, pieces))
