"""However work is cut into tasks, each piece is done once."""

import pytest
from pyspark.sql import functions as F

from ope_jobs.spark.tasks import numbered


@pytest.mark.parametrize("pieces", [1, 3, 1000])
def test_one_machine_gets_at_most_four_even_tasks_for_each_core(spark, pieces):
    rows = numbered(spark, pieces).select("id", F.spark_partition_id().alias("task")).toPandas()
    sizes = rows["task"].value_counts()
    assert sorted(rows["id"]) == list(range(pieces))
    assert len(sizes) == min(pieces, 4 * spark.sparkContext.defaultParallelism)
    assert sizes.max() - sizes.min() <= 1
