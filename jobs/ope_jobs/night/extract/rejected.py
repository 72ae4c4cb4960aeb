"""Store the rows that were set aside, for the user to inspect.

Assembly never sees the slates that `impressions.filter` removed, and takes their clicks for
orphans. They are told apart here, so that those slates are read only if there are orphans.
"""

from collections.abc import Iterator
from contextlib import suppress

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ope_jobs.base.errors import InputError
from ope_jobs.base.layout import Layout
from ope_jobs.night.extract.ledger import ELSEWHERE
from ope_jobs.night.extract.runs import NO_ID
from ope_jobs.night.extract.traces import Term
from ope_jobs.read.failures import explained
from ope_jobs.spark.files import spark_path

_FILTERED = "filtered_slate"


def write_rejected(
    slates: DataFrame, removed: DataFrame | None, layout: Layout, path: str
) -> list[Term]:
    """Returns the terms that move the clicks on `removed` impressions out of the orphans."""
    slate_id = F.when(~F.col("slate_id").startswith(NO_ID), F.col("slate_id"))
    rows = slates.select(slate_id.alias("slate_id"), "outcome", F.inline("rejected"))
    if removed is not None:
        # SQL in `columns` may fail on the rows that the filter took out. Then these stay orphans.
        with suppress(InputError), explained("impressions"):
            _relabel(rows, removed).drop("outcome").write.parquet(spark_path(path, escape=False))
            return list(_corrections(slates.sparkSession.read.parquet(spark_path(path)), layout))
    rows.drop("outcome").write.parquet(spark_path(path, escape=False), mode="overwrite")
    return []


def _relabel(rejected: DataFrame, removed: DataFrame) -> DataFrame:
    ids = removed.select("slate_id", F.lit(True).alias("removed")).distinct()
    hit = F.col("removed") & (F.col("outcome") == ELSEWHERE) & (F.col("reason") == "orphan_clicks")
    reason = F.when(hit, _FILTERED).otherwise(F.col("reason"))
    return rejected.join(ids, "slate_id", "left").withColumn("reason", reason).drop("removed")


def _corrections(rejected: DataFrame, layout: Layout) -> Iterator[Term]:
    valued = (name for name in layout.click_rewards if name != "click")
    amounts = {name: F.nanvl(layout.stored("reward", name), F.lit(0.0)) for name in valued}
    amounts["click"] = (~F.col("click").eqNullSafe(0)).cast("double")
    sums = [F.sum(each) for value in amounts.values() for each in (value, F.abs(value))]
    files = rejected.where(F.col("reason") == _FILTERED).groupBy("file").agg(F.count("*"), *sums)
    for file, rows, *values in files.collect():
        yield "files", file, "rows", -rows
        yield "files", file, "orphans", -rows
        for name, signed, size in zip(amounts, values[::2], values[1::2], strict=True):
            for fate, sign in (("no_slate", -1), ("excluded", 1)):
                yield "rewards", name, fate, sign * (signed or 0)
                yield "magnitudes", name, fate, sign * (size or 0)
            if name == "click":
                yield "counts", "rows", "orphan_clicks", -size
                yield "counts", "rows", "rejected_clicks", size
