"""However work is cut into tasks, each piece is done once."""

import pytest
from pyspark.sql import functions as F

from ope_jobs.spark.tasks import numbered


@pytest.mark.parametrize("pieces", [1, 3, 1000])
def test_tasks_are_even_and_few_but_never_long(spark, pieces):
    rows = numbered(spark, pieces).select("id", F.spark_partition_id().alias("task")).toPandas()
    sizes = rows["task"].value_counts()
    assert sorted(rows["id"]) == list(range(pieces))
    few = min(pieces, 4 * spark.sparkContext.defaultParallelism)
    assert len(sizes) == max(few, pieces // 8)
    assert sizes.max() - sizes.min() <= 1
