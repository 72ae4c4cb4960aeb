"""What a result says of each policy's nights, and its checks over the range."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

from ope_core.diagnostics.findings import Finding
from ope_core.estimators.recommended.evidence import OF_WEIGHTS
from ope_jobs.base.documents import Settings
from ope_jobs.results.pool import Pool
from ope_jobs.store.checks import INFO, Check, as_check
from ope_jobs.store.series import Sources

_OF_WEIGHTS = {*OF_WEIGHTS, "mean_weight", "pareto_k"}
_OF_ONE_NIGHT = ("missing_scores", "missing_scores_warning", "arm_present", "arms_in_logger")


@dataclass(frozen=True)
class PolicyRow:
    policy: str
    series: str | None
    arm: str | None
    spec: Settings
    sources: Sources
    failure: str | None
    """Of the last night that tried it."""
    nights: list[date]
    failed_nights: list[date]
    shifted_on: date | None
    left_out: list[str]
    """Why it rests on fewer nights than the range has."""
    support: Sequence[Mapping[str, Any]]


def describe(pool: Pool, policy: str) -> PolicyRow:
    nights = pool.pooled(policy)
    tried = [record for record in pool.usable if policy in record.policies]
    last = (nights or tried)[-1]
    stored, failures = last.policies[policy], [r.day for r in tried if r.policies[policy].failure]
    arms = [arm for record in nights if (arm := pool.arm_on(record, policy))]
    spec = pool.config.targets.get(policy)
    undated_arm = None if spec and spec.test_arm and spec.test_arm.dated else stored.arm
    return PolicyRow(
        policy,
        series=last.series[policy].id if nights else None,
        arm=arms[-1] if arms else undated_arm,
        spec=stored.spec,
        sources=stored.sources or [],
        failure=pool.failure(policy),
        nights=[record.day for record in nights],
        failed_nights=failures,
        shifted_on=pool.shifts[policy].since if policy in pool.shifts else None,
        left_out=list(_left_out(pool, policy, failures)) if nights else [],
        support=pool.supports[policy].by_position if policy in pool.supports else [],
    )


def _left_out(pool: Pool, policy: str, failures: list[date]) -> Iterator[str]:
    series = pool.pooled(policy)[-1].series[policy]
    others = [r for r in pool.usable if not r.series.get(policy, series).pools_with(series)]
    if others:
        changes = " and ".join(others[-1].series[policy].changes(series)[:2])
        yield f"It does not pool with {_which([r.day for r in others])}: {changes} changed."
    if unclear := pool.unclear[policy]:
        yield f"Its settings of {_which(unclear)} are only partly recorded. Run those nights again."
    if shift := pool.shifts.get(policy):
        yield shift.message
    if failures:
        why = next(r.policies[policy].failure for r in pool.usable if r.day == failures[-1])
        yield f"It failed on {_which(failures)}: {why}"
    if unlike := sorted(pool.sums.unlike.get(policy, ())):
        yield f"Its sums of {_which(unlike)} are of another kind. Run those nights again."
    if untried := [record.day for record in pool.usable if policy not in record.policies]:
        yield f"It was not evaluated on {_which(untried)}."


def _which(days: list[date]) -> str:
    return str(days[0]) if len(days) == 1 else f"{len(days)} nights up to {days[-1]}"


def excused(pool: Pool, checks: Iterable[Check]) -> list[Check]:
    """Heavy weights are no fault where no verdict rests on them, so those checks only inform."""
    weighted = {
        policy
        for (policy, _), result in pool.results.items()
        if result.evidence == "weights" or result.verdict == "unsupported"
    }
    others = {policy for policy, _ in pool.results} - weighted
    return [
        replace(check, severity=INFO, consequence="warn")
        if check.policy in others and check.name.removesuffix("_warning") in _OF_WEIGHTS
        else check
        for check in checks
    ]


def lift_warnings(pool: Pool) -> Iterator[Check]:
    """The warnings about each policy's lift in each metric."""
    for (policy, metric), result in pool.results.items():
        for found in result.warnings:
            name, message = f"{found.name}[{metric}]", f"In {metric}: {found.message}"
            yield as_check(replace(found, name=name, message=message), policy, False)


def pooled_checks(pool: Pool) -> list[Check]:
    """A row for each check: its first failure, or else its last night.

    A policy's support is judged anew, on all its nights together.
    """
    checks: dict[tuple[str, str | None], Check] = {}
    for record in pool.stored:
        for check in record.checks:
            known = checks.get((check.name, check.policy))
            if known is None or known.passed:
                checks[check.name, check.policy] = replace(check, day=record.day)
    if len(pool.nights) == 1:
        return list(checks.values())
    for name, policy in list(checks):
        if policy in pool.supports and name not in _OF_ONE_NIGHT:
            del checks[name, policy]
    for policy, support in pool.supports.items():
        for finding in support.findings:
            owner = None if finding in pool.log_faults else policy
            checks[finding.name, owner] = as_check(finding, owner, finding.passed)
    for policy, shift in pool.shifts.items():
        finding = Finding("lift_shifts", 1, None, 0, "warn", shift.message)
        checks[finding.name, policy] = replace(as_check(finding, policy, False), day=shift.since)
    return list(checks.values())
