"""Find the slate of a click that names only a user and an item."""

from datetime import timedelta

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ope_jobs.config.sources import Clicks

_KEYS = ("user", "item")


def with_slate_ids(clicks: DataFrame, shown: DataFrame, source: Clicks) -> DataFrame:
    """Each click without a slate_id gets that of the user's latest impression of its item.

    Where there is none within the window, the next one is taken if it is within the skew.
    """
    known = F.col("user").isNotNull() & F.col("item").isNotNull() & F.col("timestamp").isNotNull()
    open_ = F.col("slate_id").isNull() & known
    time = F.col("timestamp")
    if "event_id" in clicks.columns:  # an event delivered again must go where it first went
        first = F.min(time).over(Window.partitionBy(*_KEYS, "event_id"))
        time = F.when(F.col("event_id").isNull(), time).otherwise(first)
    asking = clicks.where(open_).select(*_KEYS, time.alias("at"), F.struct("*").alias("click"))
    impressions = shown.where(known & F.col("slate_id").isNotNull()).select(
        *_KEYS, F.col("timestamp").alias("at"), F.struct("timestamp", "slate_id").alias("shown")
    )
    events = asking.unionByName(impressions, allowMissingColumns=True)

    def nearest(*order: Column) -> Column:
        rows = Window.partitionBy(*_KEYS).orderBy(*order, F.asc_nulls_last("shown"))
        return F.last("shown", ignorenulls=True).over(
            rows.rowsBetween(Window.unboundedPreceding, 0)
        )

    def within(shown: str, limit: timedelta) -> Column:
        return F.abs(F.col("at") - F.col(f"{shown}.timestamp")) <= F.lit(limit)

    events = events.withColumns({"before": nearest(F.asc("at")), "after": nearest(F.desc("at"))})
    slate_id = (
        F.when(within("before", source.window), F.col("before.slate_id"))
        .when(within("after", source.skew), F.col("after.slate_id"))
        .otherwise(F.col("before.slate_id"))
    )
    others = [f"click.{name}" for name in clicks.columns if name != "slate_id"]
    found = events.where(F.col("click").isNotNull()).select(slate_id.alias("slate_id"), *others)
    return clicks.where(~open_).unionByName(found)
