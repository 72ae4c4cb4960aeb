"""The result document, as `ope run --json` prints it. `docs/result.md` describes each field."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict

from ope_jobs.results.guardrails import guardrails
from ope_jobs.results.headline import Document, headline
from ope_jobs.results.pool import Pool
from ope_jobs.results.segments import segments
from ope_jobs.results.windows import rolling
from ope_jobs.store.checks import Check, as_check, failed
from ope_jobs.store.nights import FORMAT


def result_document(pool: Pool, windows: Sequence[int] | None = None) -> Document:
    """`windows` are the rolling windows to add, by default the config's."""
    days = list(pool.nights)
    stored = [record for record in pool.nights.values() if record]
    counted = pool.usable or stored
    counts: Counter[str] = Counter()
    for record in counted:
        counts.update(record.counts)
    checks, policies = _checks(pool), _policies(pool)
    whole = len(pool.usable) == len(days) and not any(p["failure"] for p in policies)
    return {
        "format": FORMAT,
        "name": pool.config.name,
        "from": days[0].isoformat(),
        "to": days[-1].isoformat(),
        "status": "blocked"
        if not pool.usable
        else "ok"
        if whole and not failed(checks)
        else "warning",
        "unit": "slot" if any(record.slot_level for record in stored) else "slate",
        "logging_arms": sorted({arm for record in counted for arm in record.logging_arms}),
        "nights": _nights(pool),
        "counts": dict(counts),
        "checks": checks,
        "policies": policies,
        "estimates": _estimates(pool),
        "omitted": [
            {"policy": policy, "metric": metric, "estimator": estimator, "reason": reason}
            for (policy, metric), result in pool.results.items()
            for estimator, reason in result.omitted.items()
        ],
        "on_policy": [
            {
                "arm": arm,
                "metric": metric,
                "value": e.value,
                "se": e.se,
                "low": e.low,
                "high": e.high,
            }
            for (arm, metric), e in pool.arms.items()
        ],
        "verdicts": _verdicts(pool),
        "guardrails": guardrails(pool),
        "segments": segments(pool),
        "windows": rolling(pool, pool.config.review.windows if windows is None else windows),
        "q_model": pool.usable[-1].diagnostics if pool.usable else {},
        "notes": sorted({note for record in stored for note in record.notes}),
    }


def _nights(pool: Pool) -> list[Document]:
    pooled = {record.day for record in pool.usable}
    return [
        {
            "day": day.isoformat(),
            "status": record.status if record else "missing",
            "pooled": day in pooled,
            "slates": record.counts["slates"] if record else 0,
            "reasons": [c["message"] for c in failed(record.checks, "block")] if record else [],
            "failed_checks": sorted({c["name"] for c in failed(record.checks)}) if record else [],
        }
        for day, record in pool.nights.items()
    ]


def _checks(pool: Pool) -> list[Check]:
    """One row for each check: support over all nights, else its first failure or last night."""
    checks: dict[tuple[str, str | None], Check] = {}
    for day, record in pool.nights.items():
        for check in record.checks if record else []:
            key = check["name"], check["policy"]
            if checks.get(key, {"passed": True})["passed"]:
                checks[key] = check | {"day": day.isoformat()}
    if len(pool.nights) > 1:
        of_nights = ("missing_scores", "missing_scores_warning", "arm_present")
        checks = {k: c for k, c in checks.items() if k[1] not in pool.supports or k[0] in of_nights}
        for policy, support in pool.supports.items():
            for finding in support.findings:
                owner = None if finding in pool.log_findings else policy
                pooled = as_check(finding, owner, finding.passed) | {"day": None}
                checks[finding.name, owner] = pooled
    return list(checks.values())


def _policies(pool: Pool) -> list[Document]:
    return [
        {
            "policy": name,
            **pool.usable[-1].policies[name],
            "nights": [record.day.isoformat() for record in pool.policy_nights(name)],
            "support": pool.supports[name].by_position if name in pool.supports else [],
        }
        for name in pool.policies
    ]


def _estimates(pool: Pool) -> list[Document]:
    rows = []
    for (policy, metric), result in pool.results.items():
        own = pool.own_value(policy, metric)
        for estimator, estimate in result.items():
            rows.append(
                {
                    "policy": policy,
                    "metric": metric,
                    "estimator": estimator,
                    **asdict(estimate),
                    "trusted": result.verdict != "unsupported",
                    "error": estimate.value - own.value if own else None,
                }
            )
    return rows


def _verdicts(pool: Pool) -> list[Document]:
    rows = []
    for policy in pool.policies:
        for metric in pool.metrics:
            result, failure = (
                pool.results.get((policy, metric)),
                pool.usable[-1].policies[policy]["failure"],
            )
            unevaluated = [f"The policy could not be evaluated: {failure}"]
            rows.append(
                {
                    "policy": policy,
                    "metric": metric,
                    **headline(result),
                    "reasons": unevaluated if result is None else list(result.reasons),
                    **{
                        key: getattr(result, key, None)
                        for key in ("choice", "behaviour", "variance_saved")
                    },
                }
            )
    return rows
