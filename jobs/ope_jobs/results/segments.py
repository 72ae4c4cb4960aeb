"""Results by segment. Each has its own support, and may be unsupported where the whole is not."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from functools import cache

from ope_jobs.results.headline import Judged, judged
from ope_jobs.results.pool import Pool, PooledTallies
from ope_jobs.store.record import Record
from ope_jobs.store.tallies import Key, Tallies, policy_of


@dataclass(frozen=True)
class Segment(Judged):
    segment: str
    value: str
    slates: int
    nights: list[date]
    reasons: list[str]
    evidence: str


def segments(pool: Pool) -> Iterator[Segment]:
    """Verdicts are widened for every policy and value of a column, as a reader scans them all."""
    nights = ((record.day, _of_night(pool, record)) for record in reversed(pool.usable))
    together = PooledTallies.of(nights, lambda key: policy_of(key[2:]))
    by_segment: dict[Key, PooledTallies] = defaultdict(PooledTallies)
    for key, tally in together.tallies.items():
        sums = by_segment[key[:2]]
        sums.tallies[key[2:]], sums.slates[key[2:]] = tally, together.slates[key]
    values = Counter(column for column, _ in by_segment)
    for (column, value), sums in sorted(by_segment.items()):
        comparisons = values[column] * pool.comparisons
        results = pool.judge(sums, pool.supports_in(sums), comparisons, ["recommended"])
        for (policy, metric), result in results.items():
            yield Segment(
                **judged(policy, metric, result),
                segment=column,
                value=value,
                slates=int(sums.tallies["policy", policy, metric].total("slates")),
                nights=sums.days(("policy", policy, metric)),
                reasons=list(result.reasons),
                evidence=result.evidence,
            )


def _of_night(pool: Pool, record: Record) -> Tallies:
    """A segment counts only on the nights of the whole, and as the last night read its column."""
    latest = pool.usable[-1].setup
    alike = cache(lambda column: record.setup.segment(column) == latest.segment(column))

    def wanted(key: Key) -> bool:
        return record.day in pool.sums.slates.get(key[2:], ()) and alike(key[0])

    return record.segments(wanted)
