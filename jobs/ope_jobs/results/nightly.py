"""What each night said alone: the points of the trend, the track record and the test for shifts.

The track step keeps them beside the night's record, so that a long history is read without its
tallies. They only save time: those of other code or settings are worked out again.
"""

import json
from dataclasses import dataclass
from datetime import date
from functools import cache

from pydantic import TypeAdapter

from ope_jobs.base.code import code_digest
from ope_jobs.base.documents import FORMAT, as_json
from ope_jobs.results.arms import ArmTest, against_arms
from ope_jobs.results.headline import Headline, Judged, judged
from ope_jobs.results.pool import Pool
from ope_jobs.store.nights import fingerprint
from ope_jobs.store.record import Record

_FILE = "summary.json"


@dataclass(frozen=True)
class Point(Judged):
    estimate: Headline
    day: date
    series: str
    definition: str
    """Of the metric."""
    values: dict[str, float]
    """By estimator."""
    against_arm: ArmTest | None


def night_points(pool: Pool, keep: bool = False) -> list[Point]:
    """Of a pool of one night."""
    config, (record,) = pool.config, pool.stored
    arms = [pool.arm_on(record, policy) for policy in record.policies]
    better = [spec.better for spec in pool.specs.values()]
    key = fingerprint(code_digest(), config.gate.support, config.accept, arms, better)
    try:
        stored = json.loads(record.output.folder.read(_FILE))
        if (stored["format"], stored["key"]) == (FORMAT, key):
            return _reader().validate_python(stored["points"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        pass
    points = _points(pool, record)
    if keep:
        summary = {"format": FORMAT, "key": key, "points": as_json(points)}
        record.output.folder.write(_FILE, json.dumps(summary, allow_nan=False).encode())
    return points


@cache
def _reader() -> TypeAdapter[list[Point]]:
    return TypeAdapter(list[Point])


def _points(pool: Pool, record: Record) -> list[Point]:
    tests = {(test.policy, test.metric): test for test in against_arms(pool)}
    points = (
        Point(
            **judged(policy, metric, result),
            day=record.day,
            series=f"{record.series[policy].id}-{record.metric_series[metric].id}",
            definition=record.metric_series[metric].id,
            values={name: found.value for name, found in result.items()},
            against_arm=tests.get((policy, metric)),
        )
        for (policy, metric), result in pool.results.items()
    )
    return [point for point in points if point.estimate]
