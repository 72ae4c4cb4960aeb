"""Night by night, and over rolling windows."""

from ope_jobs.base.documents import where
from ope_jobs.results.document import NightRow
from ope_jobs.review.document import Review, TrendPoint
from ope_jobs.review.page.blocks import Block, Calendar, Fold, Grid, Row, Section, Table
from ope_jobs.review.page.charts import Axis, Mark, Night, Trend, axis_for
from ope_jobs.review.page.lifts import TODAY, ranked
from ope_jobs.review.page.words import NONE, Lifts, badge, count, day, days

_OPEN_CHARTS = 6
_KEY = (
    "A mark with its line is one night's estimate and 95% interval: ▲ better, ▼ worse, "
    "● inconclusive, ✕ unsupported. ◇ is what the A/B arm measured. A dashed line between two "
    "nights starts a new series: the policy or the logger changed, and earlier nights do not count."
)


def trend(review: Review) -> Section:
    nights = [(day(n.day), badge(_state(n))) for n in review.nights]
    blocks: list[Block] = [Calendar(nights)]
    points = where(review.trend, metric=review.primary_metric)
    if review.decisions:
        lifts = Lifts.of(points)
        marks = [mark for point in points if (mark := lifts.mark(point, point.verdict))]
        marks += [Mark("arm", arm) for p in points if (arm := _arm(p, lifts)) is not None]
        axis = axis_for(marks, lifts.tick, [TODAY])
        charts = [
            _chart(review, policy, where(points, policy=policy), lifts, axis)
            for policy in ranked(review)
        ]
        blocks.append(Grid(charts[:_OPEN_CHARTS], _KEY))
        if rest := charts[_OPEN_CHARTS:]:
            blocks.append(Fold(f"The other {count(len(rest), 'candidate')}", [Grid(rest)]))
        blocks.append(_windows(review))
    lead = (
        f"The change in {review.primary_metric} on each night alone, and over the latest "
        "nights together. Missing, blocked and provisional nights add nothing to any estimate."
    )
    return Section("trend", "Is it steady?", lead, blocks)


def _state(night: NightRow) -> str:
    repeat = not night.pooled and night.status not in ("blocked", "provisional", "missing")
    return "repeat" if repeat else str(night.status)


def _arm(point: TrendPoint, lifts: Lifts) -> float | None:
    if not point.measured_lift:
        return None
    return point.measured_lift.value / (point.estimate.baseline if lifts.relative else 1)


def _chart(
    review: Review, policy: str, points: list[TrendPoint], lifts: Lifts, axis: Axis
) -> Trend:
    by_day, series, columns = {point.day: point for point in points}, None, []
    for night in review.nights:
        label = day(night.day)
        if point := by_day.get(night.day):
            lift, interval = lifts.texts(point)
            changed = series not in (None, point.series)
            title = f"{label}: {lift} ({interval}), {point.verdict}" + ", new series" * changed
            columns.append(
                Night(
                    label, title, lifts.mark(point, point.verdict), _arm(point, lifts), "", changed
                )
            )
            series = point.series
        else:
            gap = "not evaluated" if night.pooled else _state(night)
            columns.append(Night(label, f"{label}: {gap}", None, None, gap, False))
    return Trend(policy, axis, columns)


def _windows(review: Review) -> Table:
    metric, rows = review.primary_metric, []
    # While the history is short, several windows are the same nights.
    windows = {window.from_: window for window in reversed(review.windows)}
    found = [row for w in windows.values() for row in where(w.results, metric=metric)]
    lifts = Lifts.of(found)
    for window in reversed(windows.values()):
        gaps = {"missing": window.missing, "blocked": window.blocked, "open": window.provisional}
        lost = [f"{len(nights)} {kind}" for kind, nights in gaps.items() if nights]
        span = ", ".join([days(window.from_, window.to), *lost])
        rows.append(Row([f"Last {window.days} days ({span})"], style="group"))
        for policy in ranked(review):
            for row in where(window.results, policy=policy, metric=metric):
                cells = (*lifts.texts(row), str(row.nights or NONE), badge(row.verdict))
                rows.append(Row([policy, *cells], lifts.mark(row, row.verdict)))
    axis = axis_for((row.mark for row in rows if row.mark), lifts.tick, [TODAY])
    head = ["Candidate", "Change", "95% interval", "Nights", "Verdict"]
    return Table(f"{metric} over rolling windows", head, rows, axis)
