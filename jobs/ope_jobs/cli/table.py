"""A result at a glance: a few tables and remarks, for the terminal and for a notebook."""

import textwrap
from collections.abc import Iterator

from ope_core.inference.verdicts import EXPLORING
from ope_jobs.base.documents import where
from ope_jobs.base.text import plain
from ope_jobs.cli.output import columns
from ope_jobs.results.document import Result, VerdictRow
from ope_jobs.review.page import sentences
from ope_jobs.review.page.blocks import Row, Table
from ope_jobs.review.page.lifts import windows
from ope_jobs.review.page.words import NONE, lift_texts, metric_title, number
from ope_jobs.store.checks import failed

_BESIDE = ("cdr", "dr", "rips", "iips", "pi", "ips")
_BESIDE_EXPOSURE = ("pbm_dr", "pbm", "cdr", "rips", "pi")
_UNREMARKABLE = (
    *("slates", "used_slates", "impressions", "used_impressions"),
    *("clicks", "attributed_clicks"),
)


def at_a_glance(result: Result) -> tuple[str, list[Table], list[str]]:
    """A heading, the tables and the remarks."""
    days = result.to if result.from_ == result.to else f"{result.from_} to {result.to}"
    size = f"{result.counts['slates']:,} {result.unit}s"
    metrics = list(dict.fromkeys(row.metric for row in result.verdicts))
    tables = [table for metric in metrics for table in _tables(result, metric)]
    judged = [row for row in result.verdicts if row.policy != result.baseline]
    primary = where(judged, metric=metrics[0]) if metrics else []
    if primary:
        pooled = len(where(result.nights, pooled=True))
        tables += windows(result, metrics[0], [row.policy for row in primary], shown=pooled)
    remarks = dict.fromkeys(_remarks(result, primary))
    return f"{result.name}, {days}: {size}, status {result.status}", tables, list(remarks)


def result_table(result: Result) -> str:
    heading, tables, remarks = at_a_glance(result)
    lines = [heading]
    for table in tables:
        rows = [["-" if cell == NONE else str(cell) for cell in row.cells] for row in table.rows]
        head = [name.lower() for name in table.head]
        lines += ["", plain(table.caption), *columns([head, *rows], "  ")]
    if remarks:
        lines.append("")
    for remark in remarks:
        lines += textwrap.wrap(plain(remark), 100, subsequent_indent="  ", break_on_hyphens=False)
    return "\n".join(lines).replace("−", "-")


def _tables(result: Result, metric: str) -> Iterator[Table]:
    verdicts, arms = where(result.verdicts, metric=metric), where(result.on_policy, metric=metric)
    estimates = {(e.policy, e.estimator): e for e in where(result.estimates, metric=metric)}
    largest = max((abs(arm.value) for arm in arms), default=0) or 0.1
    scale = largest / 10 if largest >= 1 else largest  # a fourth digit, or lifts would have one

    def interval(*numbers: float, signed: bool = False) -> str:
        value, low, high = (number(x, scale, signed) for x in numbers)
        return f"{value} [{low}, {high}]"

    exposure = any(row.evidence not in (None, "weights") for row in result.verdicts)
    computed = {estimator for _, estimator in estimates}
    beside = [name for name in (_BESIDE_EXPOSURE if exposure else _BESIDE) if name in computed]
    rows = []
    for row in verdicts:
        shown = [NONE, NONE]
        if e := estimates.get((row.policy, "recommended")):
            lift = interval(e.lift, e.lift_low, e.lift_high, signed=True)
            shown = [interval(e.value, e.low, e.high), lift]
        for name in beside:
            e = estimates.get((row.policy, name))
            shown.append(number(e.value, scale) if e else NONE)
        verdict = "baseline" if row.policy == result.baseline else row.verdict
        rows.append(Row([row.policy, verdict, *shown]))
    for arm in arms:
        role = next((f"ran {p.policy}" for p in where(result.policies, arm=arm.arm)), "measured")
        role = "logging arm" if arm.arm in result.logging_arms else role
        value, blanks = interval(arm.value, arm.low, arm.high), [""] * (1 + len(beside))
        rows.append(Row([f"arm {arm.arm}", role, value, *blanks]))
    head = ["policy", "verdict", "estimate [95%]", "lift [95%]", *beside]
    yield Table(metric_title(result, metric), head, rows)

    if checked := [row for row in verdicts if row.check]:
        rows = [
            Row([r.policy, lift_texts(r.estimate)[0], *sentences.check_cells(r)]) for r in checked
        ]
        head = ["policy", "lift", "check", "95% interval", "status", "measured by"]
        yield Table(f"{metric}, checked with no model of users", head, rows)


def _remarks(result: Result, primary: list[VerdictRow]) -> Iterator[str]:
    """`primary` has the verdicts on the first metric, but for the baseline's."""
    for night in where(result.nights, pooled=False):
        yield f"{night.day} is {sentences.night_state(night)}. {' '.join(night.reasons)}"
    distrusted = set()
    for policy in result.policies:
        own = where(result.verdicts, policy=policy.policy)
        unsupported = where(own, verdict="unsupported")
        if unsupported == own:
            distrusted.add(policy.policy)
            yield f"Do not trust {policy.policy}: {' '.join(own[0].reasons[:2])}"
            continue
        for row in unsupported:
            yield f"Do not trust {row.policy} on {row.metric}: {' '.join(row.reasons[:2])}"
    yield from sentences.assumptions([row for row in primary if row.evidence != "weights"])
    yield from _about_checks(result)
    for row in primary:
        if row.verdict != "unsupported" and EXPLORING in row.reasons:
            yield f"Warning, {row.policy}: {EXPLORING}"
    for rail in result.guardrails:
        if rail.status in ("broken", "unproven") and rail.policy != result.baseline:
            yield f"{rail.policy}: {sentences.guardrail_text(rail)}"
    pooled = len(where(result.nights, pooled=True))
    for policy in result.policies:
        if 0 < (used := len(policy.nights)) < pooled:
            yield f"{policy.policy} rests on {used} of {pooled} nights. {' '.join(policy.left_out)}"
    for check in failed(result.checks) if result.status != "blocked" else []:
        said = check.consequence == "block" or check.name == "lift_shifts"
        if not said and check.policy not in distrusted:
            about = [check.policy, str(check.day) if len(result.nights) > 1 and check.day else None]
            yield f"{', '.join(['Warning', *filter(None, about)])}: {check.message}"
    yield from (f"Note: {note}" for note in result.notes)
    counts = [(name, n) for name, n in result.counts.items() if n and name not in _UNREMARKABLE]
    if counts:
        yield "Counted: " + ", ".join(f"{n:,} {name.replace('_', ' ')}" for name, n in counts) + "."


def _about_checks(result: Result) -> Iterator[str]:
    rows = [row for row in result.verdicts if row.estimate and row.policy != result.baseline]
    checked = {row.policy for row in rows if row.check}
    unchecked = dict.fromkeys(
        f"{row.policy} on {row.metric}" if row.policy in checked else row.policy
        for row in where(rows, check=None)
    )
    if unchecked:
        yield f"{sentences.UNCHECKED} for {', '.join(unchecked)}."
    if any(row.check and row.check.status == "contradicts" for row in rows):
        yield "Where a check contradicts the model, the estimate has already moved towards it."
