"""Guardrails: is a policy shown to lose no more of a metric than is tolerated?

Where lower is better, a rise is the loss.

Each is a test of non-inferiority. A launch needs all of them to hold, so unlike the verdicts they
need no widening for their number. Like the verdicts, they allow for being read every night.
"""

from dataclasses import dataclass
from math import copysign
from typing import Literal

from ope_core.data.metrics import SIGN, Better
from ope_core.inference.jackknife import LEVEL, Z
from ope_jobs.results.headline import Headline, headline
from ope_jobs.results.intervals import Interval, lift_of, value_of
from ope_jobs.results.pool import Pool

Status = Literal["held", "broken", "unproven", "unsupported", "unevaluated"]


@dataclass(frozen=True)
class Guardrail:
    policy: str
    metric: str
    tolerated_loss: float
    better: Better
    status: Status
    estimate: Headline | None = None
    room: Interval | None = None
    """The gain plus the tolerated loss."""


def guardrails(pool: Pool) -> list[Guardrail]:
    """The tolerances are today's config's, so a new one needs no night to be run again."""
    return [
        _judge(pool, policy, name, metric.tolerated_loss, metric.better)
        for policy in pool.policies
        for name, metric in pool.config.metrics.items()
        if metric.tolerated_loss is not None
    ]


def _judge(pool: Pool, policy: str, metric: str, tolerated: float, better: Better) -> Guardrail:
    key, result = ("policy", policy, metric), pool.results.get((policy, metric))
    if not pool.is_todays(metric):
        return Guardrail(policy, metric, tolerated, better, "unevaluated")
    if result is None or (estimate := headline(result)) is None:
        return Guardrail(policy, metric, tolerated, better, "unsupported")

    base = value_of(result, "baseline")
    gain = lift_of(result, estimate.estimator).times(SIGN[better])
    room = gain - base.times(-copysign(tolerated, base.value))
    wider = pool.look(policy, pool.sums.slates[key]).critical_value(1 - LEVEL) / Z
    low, high = (room.value + wider * (end - room.value) for end in (room.low, room.high))
    status: Status = "held" if low >= 0 else "broken" if high < 0 else "unproven"
    status = "unsupported" if result.verdict == "unsupported" else status
    return Guardrail(policy, metric, tolerated, better, status, estimate, room.interval)
