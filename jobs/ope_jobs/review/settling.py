"""What would settle a policy that has no verdict yet: more nights, or more exploring."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import sqrt
from statistics import NormalDist

from ope_core.corrections.unseen import UNSEEN
from ope_core.estimators.recommended.evidence import OF_WEIGHTS
from ope_core.inference.jackknife import LEVEL, Z
from ope_core.inference.sequential import Look
from ope_core.report import PolicyResult, on_policy
from ope_jobs.results.headline import headline, share
from ope_jobs.results.pool import Pool

NOTABLY_UNSEEN = 0.01  # of a policy's exposure
_POWER = 0.8
_PLANNED = 0.9  # a served policy's interval over an A/B test's: see docs/concepts/accuracy.md


@dataclass(frozen=True)
class NightsNeeded:
    lift: float
    nights: int
    more_nights: int


@dataclass(frozen=True)
class ToSettle:
    detectable_lift: float
    lifts: list[NightsNeeded]
    """Without those that no wait would settle."""
    smallest: NightsNeeded
    """The least lift that a wait would settle: the window is finite, and a model's error stays."""
    window: int
    """The days that the review pools."""


def to_settle(pool: Pool, policy: str, metric: str) -> ToSettle | None:
    """For an inconclusive policy, the nights at today's traffic that would settle each lift."""
    result = pool.results.get((policy, metric))
    if result is None or result.verdict != "inconclusive" or not (e := headline(result)):
        return None
    slates = pool.sums.slates["policy", policy, metric]
    window = max(pool.config.review.span, len(pool.nights))
    ages = [(max(pool.nights) - day).days for day in slates]
    looks = looks_ahead(pool.look(policy, slates), ages, window)
    se = max(result[e.estimator].lift_se, (e.lift_high - e.lift_low) / (2 * Z))
    lifts = detectable_lifts(se, pool.comparisons, looks, result.choice.get("standing_error", 0.0))
    if not share(lifts[0], e.baseline):  # no reward to take a share of, or the logger itself
        return None
    ahead = [
        NightsNeeded(lift / e.baseline, len(looks[wait].sizes), wait)
        for wait, lift in enumerate(lifts)
    ]
    needs = []
    for lift in sorted(set(pool.config.review.lifts)):
        if first := next((night for night in ahead if night.lift <= lift), None):
            needs.append(replace(first, lift=lift))
    return ToSettle(ahead[0].lift, needs, min(ahead, key=lambda night: night.lift), window)


def looks_ahead(look: Look, ages: Sequence[int], window: int) -> list[Look]:
    """Tonight's look and the next `window`, if no further night is lost.

    `ages` are the days since each pooled night. Old nights leave the window as new ones enter, so
    no later look pools more than the last of these.
    """
    looks = [look]
    for wait in range(1, window + 1):
        kept = sum(age + wait < window for age in ages)
        earlier = look.earlier + len(ages) - kept
        looks.append(replace(look, sizes=(1.0,) * (kept + wait), earlier=earlier))
    return looks


def detectable_lifts(
    se: float, comparisons: int, looks: Sequence[Look], standing: float = 0
) -> list[float]:
    """For each look, the true lift that it calls `better` four times in five.

    `se` is the lift's at the first look. It is taken to fall as 1/√n with the nights pooled, but
    for a `standing` part.
    """
    standing = min(standing, se)
    shrinking = len(looks[0].sizes) * (se**2 - standing**2)
    return [
        (look.critical_value((1 - LEVEL) / comparisons) + NormalDist().inv_cdf(_POWER))
        * sqrt(shrinking / len(look.sizes) + standing**2)
        for look in looks
    ]


def to_explore(pool: Pool, policy: str, metric: str) -> str | None:
    """None where it has a verdict, or lacks one for a fault that exploring would not mend."""
    result = pool.results.get((policy, metric))
    if result is None or policy == pool.config.baseline or result.verdict in ("better", "worse"):
        return None
    findings = result.support.findings if result.support else ()
    failed = {f.name for f in findings if f.consequence == "unsupported" and not f.passed}
    if failed - OF_WEIGHTS:
        return None
    day = pool.pooled(policy, metric)[-1].day
    command = f"`ope plan CONFIG --date {day}` finds the share, its cost and the nights."
    if result.verdict == "unsupported":
        return f"{_for_support(result)} {command}"

    estimate = headline(result)
    if estimate is None or estimate.lift_low == estimate.lift_high:
        return None
    logged = on_policy(pool.sums.tallies["policy", policy, metric])
    now = share((estimate.lift_high - estimate.lift_low) / 2, estimate.baseline)
    planned = share(_PLANNED * (logged.high - logged.low), estimate.baseline)
    if now is None or planned is None:
        return f"Serving it on a share of the requests would narrow its interval. {command}"
    if now <= planned:
        return (
            "Its interval is already as narrow as exploring usually makes it, so it needs more "
            f"nights. `ope plan CONFIG --date {day}` shows whether another logger would be faster."
        )
    return (
        f"Serving it on a share of the requests could narrow its interval from ±{now:.1%} to "
        f"about ±{planned:.1%} on as many slates. {command}"
    )


def _for_support(result: PolicyResult) -> str:
    least = f"Serving it on {1 / UNSEEN + 0.005:.0%} of the requests or more"
    if result.evidence != "weights" and result.unseen >= NOTABLY_UNSEEN:
        return (
            f"Exploring would settle it. {least} would show the items that the logger passes "
            f"over, which get {result.unseen:.0%} of its exposure."
        )
    return f"Exploring would settle it. {least} would put its slates in the log."
