"""What the estimates rest on: support, the gate's results and provenance."""

import json
from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np

from ope_jobs.base.documents import where
from ope_jobs.review.document import Review
from ope_jobs.review.page.blocks import (
    Axis,
    Badge,
    Block,
    Fold,
    Mark,
    Row,
    Section,
    Table,
    folded,
    side_by_side,
)
from ope_jobs.review.page.words import NONE, count, day, number, percent, round_percent, short
from ope_jobs.store.checks import INFO, Check, failed
from ope_jobs.store.record import Input

_POSITIONS = 10
_CONSEQUENCES = {"block": "blocked", "unsupported": "unsupported", "warn": "warning"}


def support(review: Review) -> Section:
    lead = (
        f"A policy is judged from the logged {review.unit}s that resemble its own. The bar is how "
        "much of the log effectively remains at each position. The mean weight should be near 1."
    )
    blocks = side_by_side(list(_weights(review)))
    if any(row.evidence not in (None, "weights") for row in review.decisions):
        lead += (
            " Where little is left, an item counts wherever it was shown, by how much people look "
            "there. That is the evidence called exposure."
        )
        blocks = [_evidence(review), *_looking(review), Fold("What is left of the weights", blocks)]
    return Section("Does the log cover it?", lead, blocks)


def _evidence(review: Review) -> Table:
    rows = []
    for policy in review.ranked:
        (row,) = where(review.verdicts, policy=policy, metric=review.primary_metric)
        unseen = NONE if row.unseen is None else percent(row.unseen, False)
        even = NONE if row.break_even is None else f"{number(max(row.break_even, 0), 10)} ×"
        rows.append(Row([policy, row.evidence or NONE, unseen, even]))
    note = (
        "Unseen: the share of its exposure on items that the log hardly shows. Break-even: what "
        "those must earn, against the logged items, for a lift of 0."
    )
    head = ["Policy", "Evidence", "Unseen", "Break-even"]
    return Table("What each verdict rests on", head, rows, note=note)


def _looking(review: Review) -> Iterator[Table]:
    if curve := review.position_bias.get(review.primary_metric):
        marks = [Mark("plain", *x) for x in zip(curve.values, curve.low, curve.high, strict=True)]
        rows = [Row([str(at), f"{mark.value:.0%}"], mark) for at, mark in enumerate(marks, 1)]
        axis = Axis.around([Row([], Mark("plain", 0.0)), *rows], round_percent)
        caption = f"Where people look, {'as declared' if curve.declared else 'from the log'}"
        yield Table(caption, ["Position", "Against the first"], _some(rows, 2 * _POSITIONS), axis)


def _weights(review: Review) -> Iterator[Table]:
    head = ["Position", f"Effective {review.unit}s", "Mean weight"]
    axis = Axis(-0.08, 1.16, [(0, "0%"), (1, "100%")])
    for decision in review.decisions:
        caption, tone, rows = decision.policy, "plain", []
        if decision.verdict == "unsupported":
            caption, tone = f"{caption} (unsupported)", "void"
        for row in where(review.policies, policy=decision.policy)[0].support:
            cells = (
                str(row["position"] or "all"),
                f"{row['ess']:,.0f}",
                number(row["mean_weight"], 1),
            )
            rows.append(Row(cells, Mark(tone, row["ess"] / row["slates"])))
        if rows:
            yield Table(caption, head, _some(rows, _POSITIONS), axis)


def _some(rows: list[Row], most: int) -> list[Row]:
    """Evenly spaced, with the first and the last."""
    return [rows[at] for at in np.unique(np.linspace(0, len(rows) - 1, most).round().astype(int))]


def gate(review: Review) -> Section:
    checks, failures = review.checks, failed(review.checks)
    lead = (
        "Each night's log is tested before anything is estimated from it. "
        f"{len(checks) - len(failures)} of {count(len(checks), 'check')} raise no objection."
    )
    blocks: list[Block] = []
    if rows := list(_problems(review)):
        blocks.append(Table("What failed", ["Where", "Effect", "Why"], rows, style="prose"))
    # Support that one night lacks may be there once the nights are pooled.
    names = (name for night in review.nights for name in night.failed_checks)
    if outgrown := Counter(name for name in names if not where(failures, name=name)):
        listed = (f"{name.replace('_', ' ')} ({count(n, 'night')})" for name, n in outgrown.items())
        blocks.append(f"These failed on single nights, but not over all: {', '.join(listed)}.")
    head = ["Check", "Of", "Observed", "Allowed", "Result"]
    counts = [Row([key.replace("_", " "), f"{n:,}"]) for key, n in review.counts.items() if n]
    blocks += [f"Note: {note}" for note in review.notes]
    blocks.append(folded(Table("Every check", head, [_check(check) for check in checks])))
    blocks.append(folded(Table("Rows counted", ["What", "Count"], counts)))
    return Section("Is the log sound?", lead, blocks)


def _problems(review: Review) -> Iterator[Row]:
    for night in where(review.nights, status="blocked"):
        yield Row([day(night.day), Badge("blocked"), " ".join(night.reasons)])
    for policy in review.policies:
        if policy.failed_nights:
            why = policy.failure or " ".join(policy.left_out)
            yield Row([f"{policy.policy}, {day(policy.failed_nights[-1])}", Badge("failed"), why])
    for check in failed(review.checks):
        if check.consequence != "block":
            about = filter(None, [check.policy, day(check.day) if check.day else None])
            effect = Badge(_CONSEQUENCES[check.consequence])
            yield Row([", ".join(about) or "the log", effect, str(check.message)])


def _check(check: Check) -> Row:
    low, high = (None if end is None else short(end) for end in (check.low, check.high))
    allowed = f"{low} to {high}" if low and high else f"≥ {low}" if low else f"≤ {high}"
    state = "not needed" if check.severity == INFO else _CONSEQUENCES[check.consequence]
    about = [check.name.replace("_", " "), check.policy or "the log", short(check.observed)]
    return Row(
        [*about, allowed if low or high else NONE, Badge("passed" if check.passed else state)]
    )


def provenance(review: Review) -> Section:
    found, arms = review.provenance, review.logging_arms
    versions = ", ".join(sorted({night.version for night in found.nights}))
    logger = f"{'arm' if len(arms) == 1 else 'arms'} {', '.join(arms) or NONE}"
    lead = f"Computed by slate-ope {versions}, from the traffic of {logger}."
    policies, nights = [], []
    for row in review.policies:
        sources = "; ".join(map(_settings, row.sources))
        policies.append(Row([row.policy, _settings(row.spec), sources or NONE, row.series or NONE]))
    for night in found.nights:
        inputs = "; ".join(map(_input, night.inputs))
        nights.append(Row([day(night.day), night.created, night.record, inputs]))
    settings = [Row([key, _settings(value)]) for key, value in found.config.items()]
    prose = partial(Table, style="prose")
    blocks: list[Block] = [
        folded(prose("Nights and inputs", ["Night", "Computed", "Record", "Inputs"], nights)),
        folded(prose("The last night's config", ["Section", "Settings"], settings)),
    ]
    if policies:
        blocks.insert(
            0, prose("Policies", ["Policy", "Settings", "Model or table", "Series"], policies)
        )
    return Section("Where does it come from?", lead, blocks)


def _settings(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}: {_setting(item)}" for key, item in value.items())
    return _setting(value)


def _setting(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _input(entry: Input) -> str:
    if not entry["version"]:
        return f"table {entry['location']}"
    return f"{entry['location']} ({count(entry['files'], 'file')}, version {entry['version']})"
