"""The outcome of one check, as it is stored and reported."""

from typing import Any

from ope_core.diagnostics.findings import Finding

Check = dict[str, Any]


def as_check(finding: Finding, policy: str | None, passed: bool) -> Check:
    return {
        "name": finding.name,
        "policy": policy,
        "severity": "critical" if finding.consequence == "block" else "warning",
        "passed": passed,
        "observed": finding.observed,
        "low": finding.low,
        "high": finding.high,
        "consequence": finding.consequence,
        "message": None if passed else finding.message,
    }


def failed(checks: list[Check], consequence: str | None = None) -> list[Check]:
    return [c for c in checks if not c["passed"] and consequence in (None, c["consequence"])]
