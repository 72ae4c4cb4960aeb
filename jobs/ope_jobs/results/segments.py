"""Results by segment. Each has its own support, and may be unsupported where the whole is not."""

from collections import Counter
from dataclasses import dataclass
from datetime import date
from functools import cache

from ope_core.inference.verdicts import Verdict
from ope_jobs.results.headline import Headline, headline, verdict_of
from ope_jobs.results.pool import Pool, Shared, Sums
from ope_jobs.store.record import Record
from ope_jobs.store.tallies import Key, Tallies, policy_of


@dataclass(frozen=True)
class Segment:
    segment: str
    value: str
    policy: str
    metric: str
    slates: int
    nights: list[date]
    reasons: list[str]
    verdict: Verdict
    estimate: Headline | None
    evidence: str


def segments(pool: Pool) -> list[Segment]:
    """Verdicts are widened for every policy and value of a column, as a reader scans them all."""
    nights = ((record.day, _of_night(pool, record)) for record in reversed(pool.usable))
    sums = Sums.of(nights, lambda key: policy_of(key[2:]))
    parts = sorted({key[:2] for key in sums.tallies})
    values = Counter(column for column, _ in parts)
    rows = []
    for column, value in parts:
        shared = Shared()
        for policy in pool.policies:
            if (column, value, "support", policy) not in sums.tallies:
                continue
            for metric in pool.metrics:
                key = (column, value, "policy", policy, metric)
                if "slates" not in sums.tallies.get(key, ()):
                    continue
                comparisons = values[column] * pool.comparisons
                result = pool.judge(sums, key, comparisons, shared, "recommended")
                size, days = int(sums.tallies[key].total("slates")), sums.days(key)
                found = list(result.reasons), verdict_of(result), headline(result), result.evidence
                rows.append(Segment(column, value, policy, metric, size, days, *found))
    return rows


def _of_night(pool: Pool, record: Record) -> Tallies:
    """A segment counts only on the nights of the whole, and as the last night read its column."""
    latest = pool.usable[-1].setup

    alike = cache(lambda column: record.setup.segment(column) == latest.segment(column))

    def wanted(key: Key) -> bool:
        return record.day in pool.sums.slates.get(key[2:], ()) and alike(key[0])

    return record.segments(wanted)
