"""What the estimates rest on: support, the gate's results and provenance."""

import json
from collections import Counter
from collections.abc import Iterator

import numpy as np

from ope_jobs.base.documents import where
from ope_jobs.results.policies import PolicyRow
from ope_jobs.review.document import Review
from ope_jobs.review.page.blocks import Block, Fold, Grid, Row, Section, Table, Text
from ope_jobs.review.page.charts import Axis, Mark, axis_for
from ope_jobs.review.page.lifts import ranked
from ope_jobs.review.page.words import (
    NONE,
    badge,
    count,
    day,
    number,
    percent,
    round_percent,
    short,
)
from ope_jobs.store.checks import INFO, Check, failed
from ope_jobs.store.record import Input

_POSITIONS = 10
_OPEN_TABLES = 6
_CONSEQUENCES = {"block": "blocked", "unsupported": "unsupported", "warn": "warning"}


def support(review: Review) -> Section:
    unit = review.unit
    lead = (
        f"A candidate is judged from the logged {unit}s that resemble its own. The bar is how much "
        "of the log that effectively leaves at each position. The mean weight should be near 1."
    )
    policies = {row.policy: row for row in review.policies}
    tables = [_support(review, policies[p]) for p in ranked(review) if policies[p].support]
    blocks: list[Block] = [Grid(tables[:_OPEN_TABLES])] if tables else []
    if rest := tables[_OPEN_TABLES:]:
        blocks.append(Fold(f"The other {count(len(rest), 'candidate')}", [Grid(rest)]))
    if any(row.evidence not in (None, "weights") for row in review.decisions):
        lead += (
            " Where little is left, an item counts wherever it was shown, by how much people look "
            "there. That is the evidence called exposure."
        )
        blocks = [_evidence(review), *_looking(review), Fold("What is left of the weights", blocks)]
    return Section("support", "Does the log cover it?", lead, blocks)


def gate(review: Review) -> Section:
    checks = review.checks
    failures = failed(checks)
    lead = (
        "Each night's log is tested before anything is estimated from it. "
        f"{len(checks) - len(failures)} of {count(len(checks), 'check')} raise no objection."
    )
    blocks: list[Block] = []
    if rows := list(_problems(review, failures)):
        blocks.append(Table("What failed", ["Where", "Effect", "Why"], rows, prose=True))
    blocks += _outgrown(review, failures)
    head = ["Check", "Of", "Observed", "Allowed", "Result"]
    counts = [Row([key.replace("_", " "), f"{n:,}"]) for key, n in review.counts.items() if n]
    blocks += [
        *(Text(f"Note: {note}") for note in review.notes),
        Fold("Every check", [Table("Every check", head, [_check(check) for check in checks])]),
        Fold("Rows counted", [Table("Rows counted", ["What", "Count"], counts)]),
    ]
    return Section("gate", "Is the log sound?", lead, blocks)


def provenance(review: Review) -> Section:
    found = review.provenance
    versions = ", ".join(sorted({night.version for night in found.nights}))
    lead = f"Computed by slate-ope {versions}, from {_logger(review)}."
    policies = [
        Row([row.policy, _settings(row.spec), _sources(row), row.series or NONE])
        for row in review.policies
    ]
    nights = [
        Row([day(n.day), n.created, n.record, "; ".join(map(_input, n.inputs))])
        for n in found.nights
    ]
    settings = [Row([key, _settings(value)]) for key, value in found.config.items()]
    head = ["Candidate", "Settings", "Model or table", "Series"]
    details = [
        Table("Nights and inputs", ["Night", "Computed", "Record", "Inputs"], nights, prose=True),
        Table("The last night's config", ["Section", "Settings"], settings, prose=True),
    ]
    blocks: list[Block] = [Table("Candidates", head, policies, prose=True)] if policies else []
    blocks += [Fold(table.caption, [table]) for table in details]
    return Section("provenance", "Where does it come from?", lead, blocks)


def _evidence(review: Review) -> Table:
    found = {row.policy: row for row in where(review.verdicts, metric=review.primary_metric)}
    rows = [
        Row(
            [
                row.policy,
                row.evidence or NONE,
                NONE if row.unseen is None else percent(row.unseen, False),
                NONE if row.break_even is None else f"{number(max(row.break_even, 0), 10)} ×",
            ]
        )
        for row in (found[policy] for policy in ranked(review))
    ]
    note = (
        "Unseen: the share of its exposure on items that the log hardly shows. Break-even: what "
        "those must earn, against the logged items, for a lift of 0."
    )
    head = ["Candidate", "Evidence", "Unseen", "Break-even"]
    return Table("What each verdict rests on", head, rows, note=note)


def _looking(review: Review) -> Iterator[Table]:
    if curve := review.position_bias.get(review.primary_metric):
        marks = [Mark("plain", *x) for x in zip(curve.values, curve.low, curve.high, strict=True)]
        chosen = np.unique(np.linspace(0, len(marks) - 1, 2 * _POSITIONS).round().astype(int))
        rows = [Row([str(at + 1), f"{marks[at].value:.0%}"], marks[at]) for at in chosen]
        caption = f"Where people look, {'as declared' if curve.declared else 'from the log'}"
        axis = axis_for([Mark("plain", 0.0), *marks], round_percent)
        yield Table(caption, ["Position", "Against the first"], rows, axis)


def _support(review: Review, policy: PolicyRow) -> Table:
    found = policy.support
    chosen = np.unique(np.linspace(0, len(found) - 1, _POSITIONS).round().astype(int))
    (decision,) = where(review.decisions, policy=policy.policy)
    unsupported = decision.verdict == "unsupported"
    rows = [
        Row(
            [str(row["position"] or "all"), f"{row['ess']:,.0f}", number(row["mean_weight"], 1)],
            Mark("void" if unsupported else "plain", row["ess"] / row["slates"]),
        )
        for row in (found[at] for at in chosen)
    ]
    head = ["Position", f"Effective {review.unit}s", "Mean weight"]
    axis = Axis(-0.08, 1.16, [(0, "0%"), (1, "100%")])
    return Table(policy.policy + " (unsupported)" * unsupported, head, rows, axis)


def _problems(review: Review, failures: list[Check]) -> Iterator[Row]:
    for night in where(review.nights, status="blocked"):
        yield Row([day(night.day), badge("blocked"), " ".join(night.reasons)])
    for policy in review.policies:
        if policy.failed_nights:
            why = policy.failure or " ".join(policy.left_out)
            yield Row([f"{policy.policy}, {day(policy.failed_nights[-1])}", badge("failed"), why])
    for check in failures:
        if check.consequence != "block":
            about = filter(None, [check.policy, day(check.day) if check.day else None])
            effect = badge(_CONSEQUENCES[check.consequence])
            yield Row([", ".join(about) or "the log", effect, str(check.message)])


def _outgrown(review: Review, failures: list[Check]) -> Iterator[Text]:
    """Support that one night lacks may be there once the nights are pooled."""
    names = Counter(name for night in review.nights for name in night.failed_checks)
    still = {check.name for check in failures}
    if passing := {name: nights for name, nights in names.items() if name not in still}:
        listed = (f"{name.replace('_', ' ')} ({count(n, 'night')})" for name, n in passing.items())
        yield Text(f"These failed on single nights, but not over all: {', '.join(listed)}.")


def _check(check: Check) -> Row:
    low, high = (None if end is None else short(end) for end in (check.low, check.high))
    allowed = f"{low} to {high}" if low and high else f"≥ {low}" if low else f"≤ {high}"
    state = "passed" if check.passed else _CONSEQUENCES[check.consequence]
    state = "not needed" if check.severity == INFO and not check.passed else state
    about = [check.name.replace("_", " "), check.policy or "the log"]
    return Row([*about, short(check.observed), allowed if low or high else NONE, badge(state)])


def _logger(review: Review) -> str:
    arms = review.logging_arms
    return f"the traffic of {'arm' if len(arms) == 1 else 'arms'} {', '.join(arms) or NONE}"


def _settings(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}: {_nested(item)}" for key, item in value.items())
    return _nested(value)


def _nested(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _sources(policy: PolicyRow) -> str:
    return "; ".join(map(_settings, policy.sources)) or NONE


def _input(entry: Input) -> str:
    if not entry["version"]:
        return f"table {entry['location']}"
    return f"{entry['location']} ({count(entry['files'], 'file')}, version {entry['version']})"
