"""From verdicts and guardrails to what to do next, and to the answer for a release pipeline."""

from math import ceil

from ope_jobs.base.errors import InputError, nearest
from ope_jobs.base.redact import redact
from ope_jobs.config import Config
from ope_jobs.results.headline import Document, baseline, basis, headline, share
from ope_jobs.results.pool import Pool
from ope_jobs.results.statistics import detectable_lift, growth_needed
from ope_jobs.store.record import metric_series

ADVICE = {
    "test": "Worth an A/B test",
    "guardrail_open": "Better, but a guardrail is open",
    "wait": "No clear answer",
    "guardrail_broken": "Breaks a guardrail",
    "drop": "Worse than today",
    "unknown": "The log cannot judge it",
}
"""In the order in which candidates are ranked."""

_GUARDRAIL = {
    "broken": "It loses more {metric} than the {tolerated} that is tolerated.",
    "unproven": "A loss of more than the tolerated {tolerated} of {metric} is not yet ruled out.",
    "unsupported": "The log cannot say what it does to the guardrail {metric}.",
    "unevaluated": "The guardrail {metric} is new or changed in the config. Run the nights again.",
}
_SERVING_ONLY = ("arm", "allow_code")


def primary_metric(pool: Pool) -> str:
    """The config's, unless the stored nights do not have it yet."""
    wanted = pool.config.primary_metric
    return wanted if wanted in pool.metrics or not pool.metrics else pool.metrics[0]


def decisions(pool: Pool, guardrails: list[Document]) -> list[Document]:
    """One for each policy, the most promising first."""
    rows = [
        _decide(pool, policy, [row for row in guardrails if row["policy"] == policy])
        for policy in pool.policies
    ]
    order = list(ADVICE)
    return sorted(
        rows, key=lambda row: (order.index(row["advice"]), -(row["estimate"] or {}).get("lift", 0))
    )


def check_required(config: Config, policy: str) -> None:
    if policy not in config.targets:
        raise InputError(f"The config has no policy {policy!r}. {nearest(policy, config.targets)}")


def requirement(decided: list[Document], policy: str) -> Document:
    """Met only by a policy that is `better`, with its guardrails held, as it is configured now."""
    row = next((row for row in decided if row["policy"] == policy), None)
    if row is None:
        reason = "No night of the range has evaluated it. Run the nights, or mend blocked ones."
        return {"policy": policy, "met": False, "reasons": [reason]}
    reasons = [*filter(None, [row["outdated"]]), *row["guardrail_reasons"]]
    reasons += [f"Its verdict on {row['metric']} is {row['verdict']}.", *row["reasons"]]
    met = row["advice"] == "test" and not row["outdated"]
    return {"policy": policy, "met": met, "reasons": reasons}


def _decide(pool: Pool, policy: str, guardrails: list[Document]) -> Document:
    metric = primary_metric(pool)
    result, stored = pool.results.get((policy, metric)), pool.usable[-1].policies[policy]
    found = headline(result)
    unevaluated = [f"The policy could not be evaluated: {stored['failure']}"]
    return {
        "policy": policy,
        "metric": metric,
        "advice": _advice(found["verdict"], {row["status"] for row in guardrails}),
        **found,
        "nights": len(pool.policy_nights(policy, metric)),
        "reasons": unevaluated if result is None else list(result.reasons),
        "guardrail_reasons": [
            _GUARDRAIL[row["status"]].format(
                metric=row["metric"], tolerated=f"{100 * row['tolerated_loss']:g}%"
            )
            for row in guardrails
            if row["status"] != "held"
        ],
        "outdated": _outdated(pool, policy),
        "to_settle": _to_settle(pool, policy, metric),
    }


def _advice(verdict: str, guardrails: set[str]) -> str:
    if verdict in ("unsupported", "worse"):
        return "drop" if verdict == "worse" else "unknown"
    if "broken" in guardrails:
        return "guardrail_broken"
    if verdict == "inconclusive":
        return "wait"
    return "test" if guardrails <= {"held"} else "guardrail_open"


def _outdated(pool: Pool, policy: str) -> str | None:
    """Why the stored result is not about what the config says now, if it is not."""
    config, record, metric = pool.config, pool.usable[-1], pool.config.primary_metric
    if policy not in config.targets:
        return "The config no longer has this policy."
    spec = config.targets[policy].model_dump(mode="json", exclude_defaults=True, by_alias=True)
    now, then = (
        {key: value for key, value in settings.items() if key not in _SERVING_ONLY}
        for settings in (redact(spec), record.policies[policy]["spec"])
    )
    if now != then:
        return f"Its settings have changed since {record.day} was evaluated. Run the nights again."
    if record.metrics.get(metric, {}).get("series") != metric_series(config, metric):
        return f"The metric {metric} is new or changed in the config. Run the nights again."
    return None


def _to_settle(pool: Pool, policy: str, metric: str) -> Document | None:
    """For an inconclusive policy, the nights at today's traffic that would settle each lift."""
    result = pool.results.get((policy, metric))
    if result is None or result.verdict != "inconclusive" or (name := basis(result)) is None:
        return None
    estimate, comparisons = result[name], len(pool.supports)
    base, nights = baseline(estimate), len(pool.policy_nights(policy, metric))
    detectable = share(detectable_lift(estimate, comparisons), base)
    if not detectable:  # no reward to take a share of, or the logging policy itself
        return None
    totals = {
        lift: ceil(nights * growth_needed(estimate, comparisons, lift * base))
        for lift in sorted(set(pool.config.review.lifts))
    }
    return {
        "detectable_lift": detectable,
        "lifts": [
            {"lift": lift, "nights": total, "more_nights": max(total - nights, 0)}
            for lift, total in totals.items()
        ],
    }
