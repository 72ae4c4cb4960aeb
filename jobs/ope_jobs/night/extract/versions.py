"""Of the rows with one event_id, those of the greatest `version` count."""

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F


def latest(
    rows: DataFrame, removed: list[DataFrame], place: list[str]
) -> tuple[DataFrame, DataFrame]:
    """The rows that count, and those that a later version has replaced.

    A version that `filter` has `removed`, such as a deletion, replaces the earlier ones too. Where
    an id and version stand on rows in several places, as a page's id does on each of its slots, an
    update replaces only the row in its own place. A list is replaced as a whole.
    """
    for other in removed:
        keys = other.select("event_id", "version", "entry", *place, F.lit(True).alias("removed"))
        rows = rows.unionByName(keys.where("event_id is not null"), allowMissingColumns=True)
    has_no_id = F.col("event_id").isNull()
    # Rows without an id would all meet in one task, so their slates keep them apart.
    event = [F.col("event_id"), F.when(has_no_id, F.col("slate_id"))]
    of_event, of_version = Window.partitionBy(*event), Window.partitionBy(*event, "version")
    where = F.struct(*place)
    in_several_places = F.min(where).over(of_version) != F.max(where).over(of_version)
    in_list = F.max("entry").over(of_version) > 0
    rows = rows.withColumn("by_place", in_several_places & ~in_list)
    in_place = F.max("version").over(Window.partitionBy(*event, *place))
    newest = F.when(F.max("by_place").over(of_event), in_place)
    newest = newest.otherwise(F.max("version").over(of_event))
    rows = rows.withColumn("is_latest", has_no_id | F.col("version").eqNullSafe(newest))
    if removed:
        rows = rows.where(F.col("removed").isNull())
    current = rows.where("is_latest").drop("version", "by_place", "is_latest", "removed")
    return current, rows.where("not is_latest")
