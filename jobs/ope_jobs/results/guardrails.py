"""Guardrails: is a policy shown to lose no more of a metric than is tolerated?

Each is a test of non-inferiority. A launch needs all of them to hold, so unlike the verdicts they
need no widening for their number.
"""

from math import copysign

from ope_core.report import bucket_influence, on_policy
from ope_jobs.results.headline import Document, basis, headline
from ope_jobs.results.pool import Pool
from ope_jobs.results.statistics import Quantity
from ope_jobs.store.record import metric_series


def guardrails(pool: Pool) -> list[Document]:
    """The tolerances are today's config's, so a new one needs no night to be run again."""
    return [
        {"policy": policy, "metric": name, "tolerated_loss": metric.tolerated_loss}
        | _judge(pool, policy, name, metric.tolerated_loss)
        for policy in pool.policies
        for name, metric in pool.config.metrics.items()
        if metric.tolerated_loss is not None
    ]


def _judge(pool: Pool, policy: str, metric: str, tolerated: float) -> Document:
    result = pool.results.get((policy, metric))
    stored = pool.usable[-1].metrics.get(metric, {}).get("series")
    if stored != metric_series(pool.config, metric):
        return {"status": "unevaluated", "estimate": None, "room": None}
    if result is None or (name := basis(result)) is None:
        return {"status": "unsupported", "estimate": None, "room": None}

    tally = pool.totals["policy", policy, metric]
    influence = bucket_influence(tally)
    base = Quantity.of(on_policy(tally), influence["on_policy"])
    lift = Quantity.lift_of(result[name], influence[name] - base.influence)
    room = lift - base.times(-copysign(tolerated, base.value))
    status = "held" if room.low >= 0 else "broken" if room.high < 0 else "unproven"
    return {
        "status": "unsupported" if result.verdict == "unsupported" else status,
        "estimate": headline(result)["estimate"],
        "room": room.fields(),
    }
