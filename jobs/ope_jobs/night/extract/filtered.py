"""Clicks on the slates that `impressions.filter` removed: they are no orphans."""

from collections import Counter
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ope_jobs.night.extract.ledger import ELSEWHERE
from ope_jobs.night.extract.traces import Term

FILTERED = "filtered_slate"


def relabel(rejected: DataFrame, removed: DataFrame) -> DataFrame:
    """The rejected rows, with the reason FILTERED for the clicks of `removed` impressions."""
    ids = removed.select("slate_id", F.lit(True).alias("removed")).distinct()
    hit = F.col("removed") & (F.col("outcome") == ELSEWHERE) & (F.col("reason") == "orphan_clicks")
    reason = F.when(hit, FILTERED).otherwise(F.col("reason"))
    return rejected.join(ids, "slate_id", "left").withColumn("reason", reason).drop("removed")


@dataclass(frozen=True)
class Correction:
    counts: dict[str, int]
    terms: list[Term]


def correction(rejected: DataFrame, rewards: dict[str, str]) -> Correction:
    """What moves the relabelled rows out of the orphans. `rewards`: the user's name, the stored."""
    amounts = {name: F.nanvl(own, F.lit(0.0)) for name, own in rewards.items()}
    amounts["click"] = (~F.col("click").eqNullSafe(0)).cast("double")
    sums = [F.sum(each) for value in amounts.values() for each in (value, F.abs(value))]
    files = rejected.where(F.col("reason") == FILTERED).groupBy("file").agg(F.count("*"), *sums)
    terms: list[Term] = []
    totals: Counter[str] = Counter()
    for file, rows, *values in files.collect():
        terms += [("files", file, "rows", -rows), ("files", file, "orphans", -rows)]
        for name, signed, size in zip(amounts, values[::2], values[1::2], strict=True):
            for fate, sign in (("no_slate", -1), ("excluded", 1)):
                terms += [("rewards", name, fate, sign * (signed or 0))]
                terms += [("magnitudes", name, fate, sign * (size or 0))]
            totals[name] += size or 0
    clicks = int(totals["click"])
    return Correction({"orphan_clicks": -clicks, "rejected_clicks": clicks}, terms)
