"""The review. The page, the Markdown, the JSON and the CSV show nothing else."""

from dataclasses import dataclass, field
from datetime import date

from ope_jobs.base.documents import IF_SET, Settings
from ope_jobs.results.arms import ArmTest, against_arms
from ope_jobs.results.document import Result, result_of, windows
from ope_jobs.results.headline import Judged
from ope_jobs.results.history import History
from ope_jobs.results.intervals import Interval
from ope_jobs.results.nightly import Point
from ope_jobs.results.pool import Pool
from ope_jobs.review.decisions import Decision, Requirement, decisions, primary_metric
from ope_jobs.review.forecasts import Forecast, forecasts
from ope_jobs.review.track_record import Disagreement, Score, disagreements, track_record
from ope_jobs.store.record import Input


@dataclass(frozen=True)
class TrendPoint(Judged):
    day: date
    series: str
    on_policy: Interval | None
    measured_lift: Interval | None


@dataclass(frozen=True)
class Origin:
    day: date
    record: str
    created: str
    version: str
    fitted_on: int
    inputs: list[Input]


@dataclass(frozen=True)
class Provenance:
    config: Settings
    nights: list[Origin]


@dataclass(frozen=True)
class Review(Result):
    primary_metric: str
    horizon: int
    decisions: list[Decision]
    warnings: list[Disagreement]
    trend: list[TrendPoint]
    against_arm: list[ArmTest]
    forecasts: list[Forecast]
    track_record: list[Score]
    provenance: Provenance
    required: Requirement | None = field(default=None, metadata=IF_SET)

    @property
    def ranked(self) -> list[str]:
        """The policies, the best first."""
        return [row.policy for row in self.decisions]

    @property
    def metric_names(self) -> list[str]:
        """The primary one first."""
        names = (row.metric for row in self.metrics)
        return sorted(names, key=lambda name: name != self.primary_metric)


def review_of(history: History, first: date, last: date, asked: date | None = None) -> Review:
    """`asked` is the day for which the advice must be recent: by default `last`."""
    pool, points = history.pool(first, last), history.all_points(last)
    result = result_of(pool)
    definitions = {m: pool.of_metric(m)[-1].metric_series[m].id for m in pool.metrics}
    current = (point for point in points if definitions.get(point.metric) == point.definition)
    nightly = [point.against_arm for point in current if point.against_arm]
    compared, record = against_arms(pool), track_record(nightly)
    return Review(
        **vars(result) | {"windows": list(windows(history, last))},
        primary_metric=primary_metric(pool),
        horizon=pool.config.review.planned_nights,
        decisions=decisions(pool, result.guardrails, asked),
        warnings=list(disagreements(compared, nightly, record)),
        trend=[_trend_point(point) for point in points if point.day >= first],
        against_arm=compared,
        forecasts=forecasts(history, pool),
        track_record=record,
        provenance=_provenance(pool),
    )


def _trend_point(p: Point) -> TrendPoint:
    test = p.against_arm
    measured = (test.on_policy, test.measured_lift) if test else (None, None)
    return TrendPoint(p.policy, p.metric, p.verdict, p.estimate, p.day, p.series, *measured)


def _provenance(pool: Pool) -> Provenance:
    nights = [
        Origin(r.day, r.output.token, r.output.created, r.output.version, r.fitted_on, r.inputs)
        for r in pool.stored
    ]
    return Provenance((pool.usable or pool.stored)[-1].setup.config, nights)
