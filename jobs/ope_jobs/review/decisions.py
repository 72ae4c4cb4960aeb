"""From verdicts and guardrails to what to do next, and to the answer for a release pipeline."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime

from ope_core.data.metrics import SIGN
from ope_core.inference.check import Check
from ope_jobs.base.documents import where
from ope_jobs.results.guardrails import Guardrail
from ope_jobs.results.headline import Judged, judged
from ope_jobs.results.pool import Pool
from ope_jobs.review.settling import ToSettle, to_explore, to_settle

ADVICE = {
    "test": "Worth an A/B test",
    "guardrail_open": "Better, but a guardrail is open",
    "wait": "No clear answer",
    "guardrail_broken": "Breaks a guardrail",
    "drop": "Worse than today",
    "outdated": "Out of date",
    "unknown": "The log cannot judge it",
}
"""In the order in which policies are ranked."""

_OBJECTIONS = {
    "broken": "It {loses} more {metric} than the {limit} that is tolerated.",
    "unproven": "A {loss} of more than the tolerated {limit} of {metric} is not yet ruled out.",
    "unsupported": "The log cannot say what it does to the guardrail {metric}.",
    "unevaluated": "The guardrail {metric} is new or changed in the config. Run the nights again.",
}
LOSS = {"higher": "loss", "lower": "rise"}
"""What a guardrail limits, by which way is better."""


@dataclass(frozen=True)
class Decision(Judged):
    advice: str
    evidence: str | None
    check: Check | None
    nights: int
    reasons: list[str]
    guardrail_reasons: list[str]
    outdated: str | None
    """Why the result is not about today's policy and traffic, if it is not."""
    to_settle: ToSettle | None
    to_explore: str | None
    """What exploring would do for it, if it has no verdict."""


@dataclass(frozen=True)
class Requirement:
    policy: str
    met: bool
    reasons: list[str]


def primary_metric(pool: Pool) -> str:
    """The config's, unless the stored nights do not have it yet."""
    wanted = pool.config.primary_metric
    return wanted if wanted in pool.metrics or not pool.metrics else pool.metrics[0]


def decisions(
    pool: Pool, guardrails: list[Guardrail], asked: date | None = None, baseline: bool = False
) -> list[Decision]:
    """One for each policy, the best first, as of the day `asked` or else the range's last.

    The baseline gets a row only on request, or if it is the only policy.
    """
    rows = [
        _decide(pool, policy, where(guardrails, policy=policy), asked or max(pool.nights))
        for policy in pool.policies
        if baseline or policy != pool.config.baseline or len(pool.policies) == 1
    ]

    def rank(row: Decision) -> tuple[int, float]:
        gain = SIGN[pool.specs[row.metric].better] * row.estimate.lift if row.estimate else 0
        return list(ADVICE).index(row.advice), -gain

    return sorted(rows, key=rank)


def requirement(decided: list[Decision], policy: str, unfetched: str | None) -> Requirement:
    """`unfetched` says why today's sources could not be looked up, if they could not."""
    row = next((row for row in decided if row.policy == policy), None)
    if row is None:
        reason = "No night of the range has evaluated it. Run the nights, or mend blocked ones."
        return Requirement(policy, False, [reason])
    reasons = [*filter(None, [unfetched, row.outdated]), *row.guardrail_reasons]
    reasons += [f"Its verdict on {row.metric} is {row.verdict}.", *row.reasons]
    return Requirement(policy, row.advice == "test" and not unfetched, reasons)


def _decide(pool: Pool, policy: str, guardrails: list[Guardrail], asked: date) -> Decision:
    metric = primary_metric(pool)
    result, outdated = pool.results.get((policy, metric)), " ".join(_outdated(pool, policy, asked))
    row = judged(policy, metric, result)
    return Decision(
        **row,
        advice="outdated" if outdated else _advice(row["verdict"], {g.status for g in guardrails}),
        evidence=result.evidence if result else None,
        check=result.check if result else None,
        nights=len(pool.pooled(policy, metric)),
        reasons=pool.reasons(policy, metric),
        guardrail_reasons=[_objection(rail) for rail in guardrails if rail.status != "held"],
        outdated=outdated or None,
        to_settle=None if outdated else to_settle(pool, policy, metric),
        to_explore=None if outdated else to_explore(pool, policy, metric),
    )


def _objection(rail: Guardrail) -> str:
    metric, loss, limit = rail.metric, LOSS[rail.better], f"{100 * rail.tolerated_loss:g}%"
    loses = "loses" if rail.better == "higher" else "adds"
    return _OBJECTIONS[rail.status].format(metric=metric, loss=loss, loses=loses, limit=limit)


def _advice(verdict: str, guardrails: set[str]) -> str:
    if verdict in ("unsupported", "worse"):
        return "drop" if verdict == "worse" else "unknown"
    if "broken" in guardrails:
        return "guardrail_broken"
    if verdict == "inconclusive":
        return "wait"
    return "test" if guardrails <= {"held"} else "guardrail_open"


def _outdated(pool: Pool, policy: str, asked: date) -> Iterator[str]:
    config, nights = pool.config, pool.pooled(policy, primary_metric(pool))
    if policy not in config.targets:
        yield "The config no longer has this policy."
        return
    if not nights:
        return
    last = nights[-1]
    if changes := pool.today[policy].changes(last.series[policy]):
        listed = " and ".join(changes)
        yield f"Since {last.day} was evaluated, {listed} changed. Run the nights again."
    elif not pool.is_todays(metric := config.primary_metric):
        yield f"The metric {metric} is new or changed in the config. Run the nights again."
    due = min(asked, config.last_closed_day(datetime.now(UTC)))
    if (age := (due - last.day).days) > config.review.max_age_days:
        yield (
            f"Its last night, {last.day}, is {age} days before {due}, and `review.max_age_days` "
            f"allows {config.review.max_age_days}. Run the nights since."
        )
