"""How well a table joins, and whether a key names what it should."""

from collections.abc import Iterator
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ope_core.diagnostics.findings import Finding
from ope_jobs.night.extract.summary import COMMON_USERS, Summary

_ROWS = 200_000
_LEAST_MATCHED = 0.8  # new users and items are missing from any snapshot
_SHARED_ID_SLATES, _SHARED_ID_SHARE, _SHARED_ID_RATIO = 20, 0.02, 10
"""A user's id is suspect with so many slates, that share of all, and so many times the usual."""


@dataclass(frozen=True)
class Join:
    """How the first rows of one table find their key in another."""

    table: str
    to: str
    key: str
    rows: int
    """Those that have a key."""
    matched: float
    unmatched: str | None
    """The commonest key that is not found."""
    commonest: str | None
    commonest_share: float

    @classmethod
    def of(cls, frames: dict[str, DataFrame], table: str, to: str, key: str) -> "Join":
        sizes = frames[table].select(key).dropna().limit(_ROWS).groupBy(key).count()
        known = frames[to].select(key, F.lit(True).alias("known")).distinct()
        by_count, is_absent = F.struct("count", key), F.col("known").isNull()
        totals = sizes.join(known, key, "left").agg(
            F.sum("count"),
            F.sum(F.when(is_absent, 0).otherwise(F.col("count"))),
            F.max(F.when(is_absent, by_count))[key],
            F.max(by_count),
        )
        rows, matched, unmatched, top = totals.collect()[0]
        if not rows:
            return cls(table, to, key, 0, 0.0, None, None, 0.0)
        return cls(table, to, key, rows, matched / rows, unmatched, top[1], top[0] / rows)

    def __str__(self) -> str:
        if not self.rows:
            return f"No row of `{self.table}` has a {self.key} to find in `{self.to}`."
        lost = f", but {self.unmatched!r} does not" if self.unmatched else ""
        return (
            f"{self.matched:.1%} of {self.rows:,} rows of `{self.table}` find their {self.key} in "
            f"`{self.to}`{lost}. The commonest, {self.commonest!r}, has {self.commonest_share:.1%}."
        )

    @property
    def finding(self) -> Finding:
        message = f"{self} The others have blank features. Check that both tables write ids alike."
        return Finding(f"matched[{self.to}]", self.matched, _LEAST_MATCHED, None, "warn", message)


def key_findings(summary: Summary) -> Iterator[Finding]:
    for table, found in summary.conflicts.items():
        message = (
            f"{found['rows']:,.0f} rows of the {table} share an event_id with another and differ "
            "from it. If rows are updated, the result is wrong until you map `columns.version` to "
            "a column that grows with each update."
        )
        yield Finding(f"conflicting_events[{table}]", found["rows"], None, 0, "warn", message)
    # Only each batch's commonest users were counted. The last of them stands for an ordinary one.
    counted = sorted((found["slates"], user) for user, found in summary.users.items())
    if users := counted[-COMMON_USERS:]:
        (most, user), slates = users[-1], summary.counts["slates"]
        usual = users[0][0] if len(users) > 1 else 0
        if most >= max(_SHARED_ID_SLATES, _SHARED_ID_SHARE * slates, _SHARED_ID_RATIO * usual):
            message = (
                f"User {user!r} has {most:,.0f} of {slates:,} slates. If that id stands for anyone "
                'unknown, blank it, as in `columns: {user: {sql: "nullif(user, ...)"}}`: it widens '
                "intervals and gives strangers each other's clicks. Leave a bot out with `filter`."
            )
            yield Finding("commonest_user", most / slates, None, 0, "warn", message)
