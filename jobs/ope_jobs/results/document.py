"""The result, as `ope run --json` prints it. docs/reference/result.md describes it."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from datetime import date
from itertools import product
from typing import Any, TypeVar

from ope_core.data.metrics import Better
from ope_core.estimators.recommended.curve import Curve
from ope_core.inference.check import Check as LiftCheck
from ope_core.inference.tally import Unavailable
from ope_core.report import Estimate, on_policy
from ope_jobs.base.documents import FORMAT, where
from ope_jobs.results.arms import against_arms
from ope_jobs.results.guardrails import Guardrail, guardrails
from ope_jobs.results.headline import Judged, judged
from ope_jobs.results.history import History
from ope_jobs.results.intervals import Interval
from ope_jobs.results.policies import PolicyRow, describe, excused, lift_warnings, pooled_checks
from ope_jobs.results.pool import Pool
from ope_jobs.results.segments import Segment, segments
from ope_jobs.store.checks import Check, failed, messages

N = TypeVar("N", int, float)


@dataclass(frozen=True)
class NightRow:
    day: date
    status: str
    pooled: bool
    slates: int
    reasons: list[str]
    failed_checks: list[str]


@dataclass(frozen=True)
class MetricRow:
    metric: str
    better: Better
    ratio: list[str] | None


@dataclass(frozen=True, kw_only=True)
class EstimateRow(Estimate):
    policy: str
    metric: str
    estimator: str
    trusted: bool
    """False where the verdict is `unsupported`."""
    error: float | None
    """The estimate less the value of the policy's own arm, if that ran on all its nights."""


@dataclass(frozen=True)
class Omission:
    policy: str
    metric: str
    estimator: str
    reason: str


@dataclass(frozen=True)
class ArmValue(Interval):
    arm: str
    metric: str


@dataclass(frozen=True)
class VerdictRow(Judged):
    """The fields with a default are those of its `PolicyResult`, if it has one."""

    reasons: list[str]
    choice: Mapping[str, object] | None = None
    behaviour: Mapping[str, object] | None = None
    variance_saved: float | None = None
    evidence: str | None = None
    assumed: str | None = None
    unseen: float | None = None
    break_even: float | None = None
    check: LiftCheck | None = None


@dataclass(frozen=True)
class WindowRow(Judged):
    nights: int


@dataclass(frozen=True)
class Window:
    """It ends on the range's last day, and may start before its first."""

    days: int
    from_: date
    to: date
    missing: list[date]
    blocked: list[date]
    provisional: list[date]
    results: list[WindowRow]


@dataclass(frozen=True)
class Result:
    format: int
    name: str
    from_: date
    to: date
    status: str
    unit: str
    logging_arms: list[str]
    baseline: str | None
    nights: list[NightRow]
    counts: dict[str, int]
    rewards: dict[str, dict[str, float]]
    checks: list[Check]
    policies: list[PolicyRow]
    metrics: list[MetricRow]
    estimates: list[EstimateRow]
    omitted: list[Omission]
    on_policy: list[ArmValue]
    verdicts: list[VerdictRow]
    guardrails: list[Guardrail]
    segments: list[Segment]
    windows: list[Window]
    position_bias: dict[str, Curve]
    """Where people look, by metric."""
    q_model: dict[str, dict[str, float]]
    notes: list[str]


def range_result(history: History, first: date, last: date) -> Result:
    """A single look at the range, with the rolling windows that end on its last day."""
    pool = history.pool(first, last, once=True)
    return replace(result_of(pool), windows=list(windows(history, last)))


def result_of(pool: Pool) -> Result:
    counted, nights = pool.usable or pool.stored, _nights(pool)
    rewards = dict.fromkeys(name for record in counted for name in record.rewards)
    checks = [*excused(pool, pooled_checks(pool)), *lift_warnings(pool)]
    policies = [describe(pool, name) for name in pool.policies]
    sound = len(pool.usable) == len(nights) and not any(p.failed_nights for p in policies)
    waiting = any(night.status == "provisional" for night in nights)
    status = "ok" if sound and not failed(checks) else "warning"
    arms, valueless = _arm_values(pool)
    return Result(
        format=FORMAT,
        name=pool.config.name,
        from_=nights[0].day,
        to=nights[-1].day,
        status=status if pool.usable or waiting else "blocked",
        unit="slot" if any(record.slot_level for record in pool.stored) else "slate",
        logging_arms=sorted({arm for record in counted for arm in record.logging_arms}),
        baseline=pool.usable[-1].setup.config.get("baseline") if pool.usable else None,
        nights=nights,
        counts=_added(record.counts for record in counted),
        rewards={name: _added(r.rewards.get(name, {}) for r in counted) for name in rewards},
        checks=checks,
        policies=policies,
        metrics=[MetricRow(name, spec.better, spec.ratio) for name, spec in pool.specs.items()],
        estimates=_estimates(pool),
        omitted=[
            Omission(policy, metric, estimator, reason)
            for (policy, metric), result in pool.results.items()
            for estimator, reason in result.omitted.items()
        ],
        on_policy=arms,
        verdicts=[_verdict(pool, *key) for key in product(pool.policies, pool.metrics)],
        guardrails=guardrails(pool),
        segments=list(segments(pool)),
        windows=[],
        position_bias={m: r.curve for (_, m), r in reversed(pool.results.items()) if r.curve},
        q_model=pool.usable[-1].diagnostics if pool.usable else {},
        notes=sorted({note for record in pool.stored for note in record.notes}) + valueless,
    )


def windows(history: History, last: date) -> Iterator[Window]:
    """These are read every night, and their verdicts allow for it."""
    for days in sorted(set(history.config.review.windows)):
        pool = history.window(last, days)
        nights = _nights(pool)
        missing, blocked, provisional = (
            [night.day for night in where(nights, status=status)]
            for status in ("missing", "blocked", "provisional")
        )
        results = [
            WindowRow(**judged(*key, pool.results.get(key)), nights=len(pool.pooled(*key)))
            for key in product(pool.policies, pool.metrics)
        ]
        yield Window(days, nights[0].day, last, missing, blocked, provisional, results)


def _added(tables: Iterable[Mapping[str, N]]) -> dict[str, N]:
    total: dict[str, N] = {}
    for table in tables:
        total |= {name: total.get(name, 0) + amount for name, amount in table.items()}
    return total


def _arm_values(pool: Pool) -> tuple[list[ArmValue], list[str]]:
    """What each arm earned, and a note for each that has no value."""
    values, notes = [], []
    arms = sorted({arm for record in pool.usable for arm in record.arms})
    for arm, metric in product(arms, pool.metrics):
        if tally := pool.sums.tallies.get(("arm", arm, metric)):
            try:
                e = on_policy(tally)
                values.append(ArmValue(e.value, e.se, e.low, e.high, arm, metric))
            except Unavailable as error:
                notes.append(f"Arm {arm} has no value of {metric}, as {error.args[0]}.")
    return values, notes


def _nights(pool: Pool) -> list[NightRow]:
    pooled, rows = {record.day for record in pool.usable}, []
    for day, stored in pool.nights.items():
        if stored is None:
            rows.append(NightRow(day, "missing", False, 0, [], []))
            continue
        record = replace(stored, checks=excused(pool, stored.checks))
        why = messages(record.checks, "block")
        if record.status == "provisional":
            why = [
                "Its logs were read while clicks could still come, so it gives no verdict. The "
                f"first run after {pool.config.closes(day):%Y-%m-%d %H:%M} UTC evaluates it."
            ]
        slates, names = record.counts["slates"], sorted({c.name for c in failed(record.checks)})
        rows.append(NightRow(day, record.status, day in pooled, slates, why, names))
    return rows


def _estimates(pool: Pool) -> list[EstimateRow]:
    errors = {
        (test.policy, test.metric, row.estimator): row.difference.value
        for test in against_arms(pool)
        if len(test.nights) == len(pool.pooled(test.policy, test.metric))
        for row in test.estimators
    }
    return [
        EstimateRow(
            **vars(estimate),
            policy=policy,
            metric=metric,
            estimator=estimator,
            trusted=result.verdict != "unsupported",
            error=errors.get((policy, metric, estimator)),
        )
        for (policy, metric), result in pool.results.items()
        for estimator, estimate in result.items()
    ]


def _verdict(pool: Pool, policy: str, metric: str) -> VerdictRow:
    found = pool.results.get((policy, metric))
    copied = [field.name for field in fields(VerdictRow) if field.default is None]
    details: dict[str, Any] = {name: getattr(found, name, None) for name in copied}
    reasons = pool.reasons(policy, metric)
    return VerdictRow(**judged(policy, metric, found), reasons=reasons, **details)
