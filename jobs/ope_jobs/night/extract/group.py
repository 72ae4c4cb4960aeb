"""Bring each slate's impressions, clicks and candidates into one row, with one shuffle of each."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ope_jobs.base import limits
from ope_jobs.night.extract.span import Span
from ope_jobs.read.select import FAULT

NO_ID = "\0"
"""Begins the stand-in id of a row that has no slate_id."""
_OF_SLATE = ("arm", "user", "sample_weight", "keep_probability", "context_", "segment_")


def near(frame: DataFrame, span: Span) -> DataFrame:
    """The rows within the margin of the day, and those whose time is unknown."""
    time = F.col("timestamp")
    return frame.where(
        time.isNull() | time.between(span.start - span.margin, span.end + span.margin)
    )


def group(
    impressions: DataFrame, clicks: DataFrame | None, candidates: DataFrame | None, span: Span
) -> DataFrame:
    """A row for each slate that begins in the day, and for each other id clicked in the day."""
    events = _slots(near(impressions, span))
    lists = ["slots"]
    # Of an event's deliveries, which may differ, the first counts.
    dated = "event_id" in impressions.columns
    top = F.struct("slots.position", "slots.timestamp") if dated else F.col("slots.position")
    top = F.when(F.col("slots").isNotNull(), top) if dated else top
    if clicks:
        fields = [name for name in clicks.columns if name != "slate_id"]
        rows = near(clicks, span).select(_key(clicks), F.struct(*fields).alias("clicks"))
        events = events.unionByName(rows, allowMissingColumns=True)
        lists.append("clicks")

    def today(time: Column) -> Column:
        return (time >= span.start) & (time < span.end)

    def has_work(name: str) -> Column:
        time = F.col(f"{name}.timestamp")
        return F.bool_or(F.col(name).isNotNull() & (time.isNull() | today(time)))

    grouped = (
        # Each slate's rows are scattered, so merging some before the shuffle would save nothing.
        events.repartition("slate_id")
        .groupBy("slate_id")
        .agg(
            F.min("slots.timestamp").alias("timestamp"),
            F.min_by("head", top).alias("head"),
            *(column for name in lists for column in _collected(name, F.col(name))),
            F.array_max(F.array(*map(has_work, lists))).alias("has_work"),
        )
        .where("has_work")
        .drop("has_work")
    )
    if candidates is None:
        return grouped
    fields = [name for name in candidates.columns if name not in ("slate_id", "timestamp")]
    listed = (
        near(candidates, span)
        .select(_key(candidates), F.struct(*fields).alias("candidates"))
        .repartition("slate_id")
        .groupBy("slate_id")
        .agg(*_collected("candidates", F.col("candidates")))
    )
    return grouped.join(listed.hint("merge"), "slate_id", "left")


def _key(frame: DataFrame) -> Column:
    # Rows without an id are spread out, or they would all meet in one group.
    stand_in = F.concat(F.lit(NO_ID), F.xxhash64(FAULT, "timestamp", "item").cast("string"))
    return F.coalesce(frame["slate_id"], stand_in).alias("slate_id")


def _slots(impressions: DataFrame) -> DataFrame:
    head = [name for name in impressions.columns if name.startswith(_OF_SLATE)]
    slot = [name for name in impressions.columns if name not in (*head, "slate_id")]
    content = [name for name in (*slot, *head) if name not in ("timestamp", "event_id", FAULT)]
    # xxhash64 skips nulls, so (1, null) and (null, 1) need their blanks marked to differ.
    digest = F.xxhash64(*content, *(F.col(name).isNull() for name in content)).alias("digest")
    owner = F.xxhash64("arm", "sample_weight", "keep_probability").alias("traffic")
    return impressions.select(
        _key(impressions),
        F.struct(*slot, digest, owner).alias("slots"),
        F.struct(*head).alias("head"),
    )


def _collected(name: str, row: Column) -> list[Column]:
    """The rows, cut off where one id has absurdly many, and their true number."""
    rows = F.collect_list(row)
    cut = F.when(F.count(row) > limits.ROWS_PER_SLATE, F.slice(rows, 1, limits.ROWS_PER_SLATE))
    return [cut.otherwise(rows).alias(name), F.count(row).alias(f"{name}_count")]
