"""Ids for rows that come without one."""

from collections.abc import Sequence

from pyspark.sql import Column, Window
from pyspark.sql import functions as F


def content_id(*columns: Column, ties: Sequence[str] = ()) -> Column:
    """An id that does not depend on row order. Identical rows stay separate observations."""
    digest = F.xxhash64(F.to_json(F.struct(*columns)))
    # Partitioned by the columns themselves, Spark can apply a filter on them before it shuffles.
    copy = F.row_number().over(Window.partitionBy(*columns).orderBy(F.lit(0), *ties))
    return F.concat_ws("#", F.hex(digest), copy)
