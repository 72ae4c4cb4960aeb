"""Is the night like the ones before it, and were the arms filled as planned?"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date, timedelta
from statistics import median

import numpy as np
from pyspark.sql import functions as F

from ope_core.diagnostics.findings import Finding
from ope_jobs.base.errors import nearest
from ope_jobs.config import Config
from ope_jobs.night.slates import StoredSlates
from ope_jobs.store.nights import Store
from ope_jobs.store.record import load_record
from ope_jobs.store.series import Setup

_LOOKBACK, _FEWEST_NIGHTS = 14, 3
_MISMATCH_ALPHA = 1e-4
_USER = "coalesce(`user`, slate_id)"  # a slate without one counts as its own
_NAMELESS = 0.05  # the share of a split's slates that may lack a user
_STANDARD_ERRORS = 3  # by which chance may move a night from the earlier ones


@dataclass(frozen=True)
class Norms:
    """Medians over the earlier nights that were not blocked."""

    slates: float
    rate: float

    @classmethod
    def before(cls, config: Config, day: date) -> "Norms | None":
        store, series = Store(config), Setup.of(config).metric(config.primary_metric)
        earlier = (d for d in store.days() if day - timedelta(days=_LOOKBACK) <= d < day)
        records = [record for d in earlier if (record := load_record(store, d)) and record.usable]
        alike = [r for r in records if series and series.pools_with(r.metric_series[r.metrics[0]])]
        if len(alike) < _FEWEST_NIGHTS:
            return None
        return cls(median(r.counts["slates"] for r in alike), median(r.rate for r in alike))


def sanity_findings(
    slates: StoredSlates, norms: Norms | None, rate: float, rate_se: float
) -> Iterator[Finding]:
    config, volume = slates.config, slates.summary.counts["slates"]
    metric = config.primary_metric
    message = (
        f"The logging arm has no {metric!r} at all, so no policy can be told from another. Check "
        "that rewards are logged and have arrived."
    )
    yield Finding("any_reward", float(rate != 0), 1, None, "warn", message)
    if norms:
        message = (
            f"The night has {volume:,} slates, against {norms.slates:,.0f} on earlier nights. "
            "Check that the log is complete and holds no other traffic."
        )
        noise = _STANDARD_ERRORS * norms.slates**0.5
        low, high = _around(norms.slates, config.gate.volume_change, noise)
        yield Finding("volume", volume, low, high, "warn", message)
        message = (
            f"The logging arm's {metric!r} is {rate:.4g}, against {norms.rate:.4g} on earlier "
            "nights. Check that the clicks are complete, and look for bots."
        )
        low, high = _around(norms.rate, config.gate.click_rate_change, _STANDARD_ERRORS * rate_se)
        yield Finding("click_rate", rate, low, high, "warn", message)


def arm_findings(slates: StoredSlates, arm: str) -> Iterator[Finding]:
    config, arms = slates.config, slates.summary.arms
    message = f"Its arm {arm!r} has no slates, so there is no A/B value. {nearest(arm, arms)}"
    yield Finding("arm_present", sum(arms.get(arm, {}).values()), 1, None, "warn", message)
    if arm in arms and len(arms) > 1 and not (config.logging.arm or config.baseline):
        message = (
            f"Every arm counts as the logger, also its own, {arm!r}. So its lift is against a mix "
            "of today's ranker and the tested ones. Set `logging.arm` to the control."
        )
        yield Finding("arms_in_logger", len(arms), None, 1, "warn", message)


def _around(usual: float, factor: float, noise: float) -> tuple[float, float]:
    low, high = sorted((usual / factor, usual * factor))
    return low - noise, high + noise


def split_findings(slates: StoredSlates) -> Iterator[Finding]:
    """Every propensity rests on the shares of `logging.split`, so there a mismatch blocks."""
    of_logger, of_gate = slates.config.logging.split, slates.config.gate.split
    if of_gate and of_gate != of_logger:
        yield _sample_ratio(slates, of_gate, _USER)
    if not of_logger:
        return
    # Arms may go by user or by request, and the counts of the other unit then need not fit.
    tested = _sample_ratio(slates, of_logger, _USER)
    if not tested.passed and (by_request := _sample_ratio(slates, of_logger, "slate_id")).passed:
        tested = by_request
    name = tested.name if of_gate in ({}, of_logger) else "logging_split"
    message = f"{tested.message} No estimate can be made until `logging.split` has the true shares."
    yield replace(tested, name=name, consequence="block", message=message)
    message = (
        "Some slates have no `user`, and each counts as assigned to its arm by itself. If arms go "
        "by user, the intervals are too narrow: map `impressions.columns.user`."
    )
    nameless = slates.logged(slates.used).agg(F.avg(F.isnull("user").cast("int"))).collect()[0][0]
    yield Finding("split_users", nameless or 0.0, None, _NAMELESS, "warn", message)


def _sample_ratio(slates: StoredSlates, split: dict[str, float], unit: str) -> Finding:
    """`unit` is SQL for what is drawn into an arm."""
    from scipy.stats import chisquare

    units = F.count_distinct(F.expr(unit))
    found = {row[0]: row[1] for row in slates.frame.groupBy("arm").agg(units).collect()}
    counts = np.array([found.get(arm, 0) for arm in split])
    planned = np.array(list(split.values())) / sum(split.values())
    p = float(chisquare(counts, planned * counts.sum()).pvalue) if counts.any() else 0.0
    shares = ", ".join(
        f"{arm} has {count / max(counts.sum(), 1):.1%} for a planned {share:.1%}"
        for arm, count, share in zip(split, counts, planned, strict=True)
    )
    message = (
        f"The arms are not filled as planned: {shares}. Their users may differ, so do not trust "
        "the A/B comparison. Check the assignment, and each arm's logging."
    )
    return Finding(
        "sample_ratio", p if len(split) > 1 else 1.0, _MISMATCH_ALPHA, None, "warn", message
    )
