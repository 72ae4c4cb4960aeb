"""What was said before each A/B test began, against what the test then measured.

The two agree if their difference is within noise, once the forecast is scaled for any change in
today's value. An arm without dates is taken to begin on the first night that has its name.
"""

from collections import defaultdict
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache

from ope_core.inference.verdicts import Verdict
from ope_jobs.results.arms import ABTest, is_decisive
from ope_jobs.results.headline import headline, share
from ope_jobs.results.history import History
from ope_jobs.results.intervals import Interval, lift_of, value_of
from ope_jobs.results.pool import Pool
from ope_jobs.results.selection import Selection
from ope_jobs.results.shifts import find_shifts
from ope_jobs.store.record import Record


@dataclass(frozen=True)
class Forecast:
    policy: str
    metric: str
    definition: str
    """Tells a metric from an earlier one of the same name."""
    current: bool
    """The metric is defined as in today's config."""
    arm: str
    verdict: Verdict
    forecast: Interval
    forecast_baseline: float
    forecast_nights: list[date]
    measured_lift: Interval
    measured_baseline: float
    test_nights: list[date]
    agrees: bool
    decisive: bool
    """False where the test was too weak to have shown a disagreement that matters."""


def forecasts(history: History, reviewed: Pool) -> list[Forecast]:
    """For each test up to the range's end and each definition of a metric, the latest first."""
    records = history.usable(last=max(reviewed.nights))
    stored = Selection(history.config, {record.day: record for record in records})
    tests: dict[tuple[str, str, str, str, str], list[Record]] = defaultdict(list)
    for record in records:
        for policy, series in record.series.items():
            arm = stored.arm_on(record, policy)
            if arm and record.arms_comparable and policy != history.config.baseline:
                for metric, definition in record.metric_series.items():
                    tests[policy, metric, arm, series.id, definition.id].append(record)

    @cache
    def before(days: tuple[date, ...], policy: str) -> Pool:
        nights = {day: stored.nights[day] for day in days}
        shifts = find_shifts(Selection(history.config, nights), history.points)
        return Pool(history.config, nights, shifts, earlier=(), only=policy)

    rows = []
    for (policy, metric, arm, *_), nights in tests.items():
        if days := _nights_before(stored, policy, metric, arm, nights[0]):
            test = ABTest.of(reviewed.on_nights(nights, policy), policy, metric, arm)
            if test and test.is_off_policy:
                rows.append(_score(stored, before(days, policy), test))
    return sorted(filter(None, rows), key=lambda row: row.test_nights[0], reverse=True)


def _score(stored: Selection, pool: Pool, test: ABTest) -> Forecast | None:
    """`pool` is of the nights before the test."""
    policy, metric, nights = test.policy, test.metric, test.pool.stored
    result = pool.results.get((policy, metric))
    said = headline(result)
    if result is None or said is None:
        return None
    forecast = lift_of(result, said.estimator)
    measured = test.measured - test.control
    # A season moves every rate alike, and slates that no policy changes dilute the lift.
    season = share(value_of(test.result, "baseline").value, said.baseline) or 1.0
    expected = forecast.times(abs(season) * test.estimated_share)
    gap = expected - measured
    definition, today = nights[0].metric_series[metric], stored.setup.metric(metric)
    return Forecast(
        policy,
        metric,
        definition.id,
        current=bool(today and today.pools_with(definition)),
        arm=test.arm,
        verdict=result.verdict,
        forecast=forecast.interval,
        forecast_baseline=said.baseline,
        forecast_nights=[record.day for record in pool.pooled(policy, metric)],
        measured_lift=measured.interval,
        measured_baseline=test.control.value,
        test_nights=[record.day for record in nights],
        agrees=gap.holds_zero,
        decisive=is_decisive(gap, expected.value, test.control.value),
    )


def _nights_before(
    stored: Selection, policy: str, metric: str, arm: str, first: Record
) -> tuple[date, ...]:
    """Of the same series, in the window that ends before the arm's first night."""
    spec = stored.config.targets.get(policy)
    declared = spec.test_arm if spec else None
    began = declared.first if declared and declared.on(first.day) == arm else None
    if began is None:
        began, recorded = first.day, first.setup.config.get("policies", {}).get(policy, {})
        dated = isinstance(recorded.get("arm"), dict) and "from" in recorded["arm"]
        # Without a date, the test may have run on any earlier night that has an arm of that name.
        for record in reversed([r for r in stored.usable if r.day < first.day]):
            if arm not in record.arms or (dated and not stored.arm_on(record, policy)):
                break
            began = record.day
    start = began - timedelta(days=stored.config.review.span)
    return tuple(
        record.day
        for record in stored.usable
        if start <= record.day < began
        and policy in record.series
        and metric in record.metric_series
        and record.series[policy].pools_with(first.series[policy])
        and record.metric_series[metric].pools_with(first.metric_series[metric])
    )
