"""Forest plots: each candidate's lift, overall and by segment."""

from collections.abc import Iterator

from ope_core.data.metrics import SIGN
from ope_jobs.base.documents import where
from ope_jobs.results.segments import Segment
from ope_jobs.review.document import Review
from ope_jobs.review.page.blocks import Block, Fold, Row, Section, Table
from ope_jobs.review.page.charts import Axis, Rule, axis_for
from ope_jobs.review.page.words import NONE, Lifts, badge, metric_title, number, round_percent

TODAY = Rule(0.0, "today")
_OPEN_ROWS = 30


def forest(review: Review) -> Section:
    today = f"the baseline, “{review.baseline}”" if review.baseline else "today's policy"
    lead = (
        f"Each mark is the estimated change against {today}, and its line is the 95% "
        "interval. A line that crosses today could be a gain or a loss."
    )
    tables = [_forest(review, metric) for metric in metrics(review)]
    return Section("lifts", "How much would each change?", lead, tables)


def segments(review: Review) -> Section:
    lead = (
        "The same estimate for parts of the traffic. With many segments some stand out by luck, "
        "so their verdicts ask for more evidence than the interval shown."
    )
    blocks = list(_segment_blocks(review))
    return Section("segments", "Who gains and who loses?", lead, blocks)


def metrics(review: Review) -> list[str]:
    """The primary one first."""
    names = dict.fromkeys(row.metric for row in review.verdicts)
    return sorted(names, key=lambda name: name != review.primary_metric)


def ranked(review: Review) -> list[str]:
    return [row.policy for row in review.decisions]


def _forest(review: Review, metric: str) -> Table:
    found = {row.policy: row for row in where(review.verdicts, metric=metric)}
    guardrails = {row.policy: row for row in where(review.guardrails, metric=metric)}
    lifts = Lifts.of(list(found.values()))
    base = next((row.estimate.baseline for row in found.values() if row.estimate), None)
    rows = []
    for policy in ranked(review):
        row = found[policy]
        state = guardrails[policy].status if guardrails else row.verdict
        value = number(row.estimate.value, base) if row.estimate else NONE
        rows.append(Row([policy, *lifts.texts(row), value, badge(state)], lifts.mark(row, state)))
    caption, rules = metric_title(review, metric), [TODAY]
    if base is not None:
        caption += f", today {number(base)}"
    if guardrails:
        rail = next(iter(guardrails.values()))
        loss, sign = rail.tolerated_loss, SIGN[rail.better]
        caption += f" · guardrail: may {'fall' if sign > 0 else 'rise'} by {round_percent(loss)}"
        limit = Rule(-sign * loss * (1 if lifts.relative else abs(base or 0)), "limit", "limit")
        rules = [TODAY, limit][::sign]  # the right one first, so that their labels part
    head = [
        "Candidate",
        "Change",
        "95% interval",
        "Value",
        "Guardrail" if guardrails else "Verdict",
    ]
    return Table(caption, head, rows, _axis(rows, lifts, rules), note=_unsupported_note(rows))


def _segment_blocks(review: Review) -> Iterator[Block]:
    for metric in metrics(review):
        of_metric = where(review.segments, metric=metric)
        for column in dict.fromkeys(row.segment for row in of_metric):
            table = _segment_table(review, where(of_metric, segment=column))
            shown = metric == review.primary_metric and len(table.rows) <= _OPEN_ROWS
            yield table if shown else Fold(table.caption, [table])


def _segment_table(review: Review, found: list[Segment]) -> Table:
    lifts, rows = Lifts.of(found), []
    for policy in ranked(review):
        if own := where(found, policy=policy):
            rows.append(Row([policy], style="group"))
        for row in own:
            size = f"{row.slates:,}", str(len(row.nights))
            cells = (row.value, *lifts.texts(row), *size, badge(row.verdict))
            rows.append(Row(cells, lifts.mark(row, row.verdict)))
    column, metric = found[0].segment, found[0].metric
    head = [column, "Change", "95% interval", f"{review.unit.title()}s", "Nights", "Verdict"]
    axis = _axis(rows, lifts, [TODAY])
    return Table(f"{metric} by {column}", head, rows, axis, note=_unsupported_note(rows))


def _axis(rows: list[Row], lifts: Lifts, rules: list[Rule]) -> Axis:
    return axis_for((row.mark for row in rows if row.mark), lifts.tick, rules)


def _unsupported_note(rows: list[Row]) -> str:
    if not any(row.mark and row.mark.tone == "void" for row in rows):
        return ""
    return "Unsupported: the log has too little of what it would show. Do not trust its numbers."
