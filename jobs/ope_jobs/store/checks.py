"""The outcome of one check, as it is stored and reported."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date

from ope_core.diagnostics.findings import Consequence, Finding
from ope_jobs.base.redact import redact_uri

EXPECTATIONS, DATA_DOCS = "expectations.json", "data_docs.html"
"""The files in which a night keeps what Great Expectations found."""
INFO = "info"
"""The severity of a check that bears on no verdict."""


@dataclass(frozen=True)
class Check:
    name: str
    policy: str | None
    severity: str
    passed: bool
    observed: float
    low: float | None
    high: float | None
    consequence: Consequence
    message: str | None
    day: date | None = None
    """Set in a result. It stays None for a check of several nights together."""


def as_check(finding: Finding, policy: str | None, passed: bool) -> Check:
    return Check(
        finding.name,
        policy,
        "critical" if finding.consequence == "block" else "warning",
        passed,
        finding.observed,
        finding.low,
        finding.high,
        finding.consequence,
        None if passed else redact_uri(finding.message),  # it may name a file
    )


def failed(checks: Iterable[Check], consequence: Consequence | None = None) -> list[Check]:
    return [
        c
        for c in checks
        if not c.passed and c.severity != INFO and consequence in (None, c.consequence)
    ]


def messages(checks: Iterable[Check], consequence: Consequence) -> list[str]:
    return [str(check.message) for check in failed(checks, consequence)]
