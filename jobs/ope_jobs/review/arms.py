"""Each estimate against what the policy's own A/B arm earned, on the nights that have both."""

from ope_core.report import bootstrap, bucket_influence, on_policy
from ope_jobs.results.headline import Document, basis
from ope_jobs.results.pool import Pool
from ope_jobs.results.statistics import Quantity

BOOTSTRAPS = 20  # as in the paper's experiment on real data


def against_arms(pool: Pool, *, resample: bool = False) -> list[Document]:
    """With `resample`, also each estimator's squared errors over bootstrap samples of the log."""
    rows = (_compare(pool, policy, metric, resample) for policy, metric in pool.results)
    return [row for row in rows if row]


def _compare(whole: Pool, policy: str, metric: str, resample: bool) -> Document | None:
    if not (tested := whole.tested(policy, metric)):
        return None
    arm, pool = tested
    result, own = pool.results.get((policy, metric)), pool.totals.get(("arm", arm, metric))
    if not result or not own:
        return None
    tally = pool.totals["policy", policy, metric]
    influence = bucket_influence(tally)
    measured = Quantity.of(on_policy(own), bucket_influence(own)["on_policy"])
    base = Quantity.of(on_policy(tally), influence["on_policy"])
    draws = bootstrap(tally, BOOTSTRAPS, seed=0) if resample else {}

    def against(name: str) -> Document:
        estimate = Quantity.of(result[name], influence[name])
        difference = estimate - measured
        row = {
            "estimator": name,
            **estimate.fields(),
            "lift": result[name].lift,
            "difference": difference.fields(),
            "agrees": difference.low <= 0 <= difference.high,
            # What the arm adds to the expected squared difference.
            "arm_noise": measured.se**2 - 2 * estimate.covariance(measured),
        }
        if resample:
            row["squared_errors"] = ((draws[name] - measured.value) ** 2).tolist()
        return row

    return {
        "policy": policy,
        "metric": metric,
        "arm": arm,
        "nights": [str(record.day) for record in pool.usable],
        "trusted": result.verdict != "unsupported",
        "off_policy": pool.usable[-1].logging_arms != [arm],
        "basis": basis(result),
        "on_policy": measured.fields(),
        "baseline": base.value,
        "measured_lift": (measured - base).fields(),
        "estimators": [against(name) for name in result],
    }
