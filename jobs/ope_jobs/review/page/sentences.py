"""What the page, the terminal and MLflow all say, so that they say it alike."""

from collections.abc import Iterator, Sequence

from ope_jobs.base.documents import where
from ope_jobs.results.document import NightRow, VerdictRow
from ope_jobs.results.guardrails import Guardrail
from ope_jobs.review.decisions import LOSS, Decision
from ope_jobs.review.page.words import lift_texts, round_percent

UNCHECKED = "Nothing has checked the model"
MEASURED_BY = {"served": "serving it at random", "totals": "the totals of randomised slates"}


def check_cells(row: Decision | VerdictRow) -> list[str]:
    """Of a row with a check: its lift, its interval, its status and what measured it.

    What makes a verdict unsupported, such as wrong propensities, may spoil its check too.
    """
    assert row.check is not None
    status = "unsupported" if row.verdict == "unsupported" else row.check.status
    return [*lift_texts(row.estimate, row.check), status, MEASURED_BY[row.check.by]]


def check_in_brief(row: Decision) -> str:
    if row.check is None:
        return UNCHECKED
    lift, interval, status, by = check_cells(row)
    return f"{status}: {lift} ({interval}) by {by}"


def assumptions(rows: Sequence[VerdictRow]) -> Iterator[str]:
    """Each assumption once, with the policies whose verdicts rest on it."""
    trusted = [row for row in rows if row.verdict != "unsupported"]
    for assumed in dict.fromkeys(row.assumed for row in trusted):
        alike = where(trusted, assumed=assumed)
        names = ", ".join(row.policy for row in alike)
        yield f"The evidence on {names} is {alike[0].evidence}. {assumed}"


def guardrail_text(rail: Guardrail) -> str:
    if rail.status in ("unsupported", "unevaluated"):
        return f"The guardrail {rail.metric} is {rail.status}."
    state = "not yet shown to hold" if rail.status == "unproven" else rail.status
    lift, _ = lift_texts(rail.estimate)
    limit = f"a {LOSS[rail.better]} of {round_percent(rail.tolerated_loss)}"
    return f"Guardrail {state}: {rail.metric} {lift}, where {limit} is tolerated."


def night_state(night: NightRow) -> str:
    """A sound night that is not pooled has the same undated events as an earlier one."""
    return "a repeat" if night.status in ("ok", "warning") and not night.pooled else night.status
