"""Charts of each policy's lift: over the range, by segment, by night and over rolling windows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

from ope_core.data.metrics import SIGN
from ope_jobs.base.documents import where
from ope_jobs.results.document import Result
from ope_jobs.results.headline import Judged
from ope_jobs.results.segments import Segment
from ope_jobs.review.document import Review, TrendPoint
from ope_jobs.review.page import words
from ope_jobs.review.page.blocks import (
    Axis,
    Badge,
    Mark,
    Row,
    Section,
    Table,
    folded,
    side_by_side,
)
from ope_jobs.review.page.sentences import night_state
from ope_jobs.review.page.words import NONE, number, round_percent

_OPEN_ROWS = 30
_UNSUPPORTED = (
    "Unsupported: the log has too little of what it would show. Do not trust its numbers."
)
_KEY = (
    "A mark with its line is one night's estimate and 95% interval: ▲ better, ▼ worse, "
    "● inconclusive, ✕ unsupported. ◇ is what the A/B arm measured. A dashed line between two "
    "nights starts a new series: the policy or the logger changed, and earlier nights do not count."
)


class _Scale:
    """Of lifts on one axis: percentages of today's value, if that is above 0 in every row."""

    def __init__(self, rows: Iterable[Judged]) -> None:
        self.relative = all(row.estimate.relative_lift is not None for row in rows if row.estimate)

    def row(self, label: str, found: Judged, *cells: str, badge: Badge | None = None) -> Row:
        """`cells` stand between the lift's interval and the badge, by default the verdict."""
        badge, e = badge or Badge(found.verdict), found.estimate
        if e is None:
            return Row([label, NONE, NONE, *cells, badge])
        lifts = e.lift, e.lift_low, e.lift_high
        texts = words.amounts(lifts, e.baseline if self.relative else 0)
        return Row([label, *texts, *cells, badge], self.mark(badge.tone, e.baseline, *lifts))

    def mark(self, tone: str, baseline: float, lift: float, low: float, high: float) -> Mark:
        unit = baseline if self.relative else 1.0
        return Mark(tone, lift / unit, low / unit, high / unit)

    def tables(self, head: list[str], charts: dict[str, list[Row]], **rules: float) -> list[Table]:
        """`charts` has the rows under each caption. `head` is without the lift's two columns."""
        axis = Axis.around(chain(*charts.values()), self._tick, today=0.0, **rules)
        head, tables = [head[0], "Lift", "95% interval", *head[1:]], []
        for caption, rows in charts.items():
            void = any(row.mark and row.mark.tone == "void" for row in rows)
            tables.append(Table(caption, head, rows, axis, _UNSUPPORTED if void else ""))
        return tables

    def _tick(self, lift: float) -> str:
        size = round_percent(lift) if self.relative else words.short(lift)
        return f"+{size}" if lift > 0 else size


def forest(review: Review) -> Section:
    today = f"the baseline, “{review.baseline}”" if review.baseline else "today's policy"
    lead = (
        f"Each mark is a lift, the estimated change against {today}, and its line is the 95% "
        "interval. A line that crosses today could be a gain or a loss."
    )
    tables = [_forest(review, metric) for metric in review.metric_names]
    return Section("How much would each change?", lead, tables)


def _forest(review: Review, metric: str) -> Table:
    found = {row.policy: row for row in where(review.verdicts, metric=metric)}
    rails = {rail.policy: rail for rail in where(review.guardrails, metric=metric)}
    scale, rows = _Scale(found.values()), []
    base = next((row.estimate.baseline for row in found.values() if row.estimate), None)
    for row in (found[policy] for policy in review.ranked):
        value = number(row.estimate.value, base) if row.estimate else NONE
        badge = Badge(rails[row.policy].status) if rails else None
        rows.append(scale.row(row.policy, row, value, badge=badge))
    caption = words.metric_title(review, metric)
    if base is not None:
        caption += f", today {number(base)}"
    if not rails:
        return scale.tables(["Policy", "Value", "Verdict"], {caption: rows})[0]
    rail = next(iter(rails.values()))
    loss, sign = rail.tolerated_loss, SIGN[rail.better]
    caption += f" · guardrail: may {'fall' if sign > 0 else 'rise'} by {round_percent(loss)}"
    limit = -sign * loss * (1 if scale.relative else abs(base or 0))
    return scale.tables(["Policy", "Value", "Guardrail"], {caption: rows}, limit=limit)[0]


def segments(review: Review) -> Section:
    lead = (
        "The same estimate for parts of the traffic. With many segments some stand out by luck, "
        "so their verdicts ask for more evidence than the interval shown."
    )
    blocks = []
    for metric in review.metric_names:
        of_metric = where(review.segments, metric=metric)
        for column in dict.fromkeys(row.segment for row in of_metric):
            table = _by_segment(review, where(of_metric, segment=column))
            is_open = metric == review.primary_metric and len(table.rows) <= _OPEN_ROWS
            blocks.append(folded(table, unless=is_open))
    return Section("Who gains and who loses?", lead, blocks)


def _by_segment(review: Review, found: list[Segment]) -> Table:
    scale, rows = _Scale(found), []
    for policy in review.ranked:
        if own := where(found, policy=policy):
            rows.append(Row([policy], style="group"))
            rows += [scale.row(s.value, s, f"{s.slates:,}", str(len(s.nights))) for s in own]
    head = [found[0].segment, f"{review.unit.title()}s", "Nights", "Verdict"]
    return scale.tables(head, {f"{found[0].metric} by {found[0].segment}": rows})[0]


def trend(review: Review) -> Section:
    metric = review.primary_metric
    lead = (
        f"The lift in {metric} on each night alone, and over the latest nights together. "
        "Missing, blocked and provisional nights add nothing to any estimate."
    )
    states = [Row([words.day(night.day), Badge(night_state(night))]) for night in review.nights]
    calendar = Table("Nights", ["Night", "State"], states, style="calendar")
    points = where(review.trend, metric=metric)
    scale = _Scale(points)
    nights = {p: list(_nights(review, where(points, policy=p), scale)) for p in review.ranked}
    charts = [replace(chart, style="trend") for chart in scale.tables(["Night", "Verdict"], nights)]
    blocks = [calendar, *side_by_side(charts, _KEY), *windows(review, metric, review.ranked)]
    return Section("Is it steady?", lead, blocks)


def _nights(review: Review, points: list[TrendPoint], scale: _Scale) -> Iterator[Row]:
    by_day, series = {point.day: point for point in points}, None
    for night in review.nights:
        label, point = words.day(night.day), by_day.get(night.day)
        if point is None:
            gap = "not evaluated" if night.pooled else night_state(night)
            yield Row([label, NONE, NONE, Badge(gap)])
            continue
        row = scale.row(label, point)
        if series not in (None, point.series):
            badge = Badge(point.verdict, f"{point.verdict}, new series")
            row = replace(scale.row(label, point, badge=badge), style="new-series")
        if (arm := point.measured_lift) and point.estimate:
            row = replace(row, arm=scale.mark("arm", point.estimate.baseline, *[arm.value] * 3))
        series = point.series
        yield row


def windows(result: Result, metric: str, policies: Sequence[str], shown: int = -1) -> list[Table]:
    """Each window that pools more nights than the one before, and than are `shown` already."""
    scale = _Scale(row for window in result.windows for row in where(window.results, metric=metric))
    charts = {}
    for window in result.windows:
        found = [row for p in policies for row in where(window.results, policy=p, metric=metric)]
        if not found or (nights := max(row.nights for row in found)) <= shown:
            continue
        gaps = {"missing": window.missing, "blocked": window.blocked, "open": window.provisional}
        lost = [f"{len(days)} {kind}" for kind, days in gaps.items() if days]
        span = ", ".join([words.days(window.from_, window.to), *lost])
        caption, shown = f"{metric} over the last {window.days} days ({span})", nights
        charts[caption] = [scale.row(row.policy, row, str(row.nights or NONE)) for row in found]
    return scale.tables(["Policy", "Nights", "Verdict"], charts)
