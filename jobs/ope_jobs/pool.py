"""Stored nights added up into estimates. It reads tallies only, so it needs no Spark."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property

from ope_core.report import Estimate, PolicyResult, on_policy, report

from ope_core.calibration import judge_propensities
from ope_core.findings import Finding
from ope_core.support import Support, summarise_support
from ope_core.tally import Tally
from ope_jobs.checks import failed
from ope_jobs.config import Config
from ope_jobs.days import days_between
from ope_jobs.record import Record, load_record
from ope_jobs.store import Store
from ope_jobs.tallies import Key


def added(records: Iterable[Record], key: Key) -> Tally | None:
    found = [record.tallies[key] for record in records if key in record.tallies]
    return sum(found[1:], found[0]) if found else None


@dataclass(frozen=True)
class Pool:
    """A range of days. The last usable night says which policies and metrics there are."""

    config: Config
    nights: Mapping[date, Record | None]
    """Every day of the range in order; None where nothing is stored."""

    @classmethod
    def load(cls, config: Config, first: date, last: date) -> "Pool":
        store = Store(config)
        return cls(config, {day: load_record(store, day) for day in days_between(first, last)})

    @cached_property
    def usable(self) -> list[Record]:
        """The nights that count. Events with no time count once, not for each day evaluated."""
        records: list[Record] = []
        for record in self.nights.values():
            again = record and not record.dated and any(r.inputs == record.inputs for r in records)
            if record and record.usable and not again:
                records.append(record)
        return records

    @property
    def policies(self) -> list[str]:
        return list(self.usable[-1].policies) if self.usable else []

    @property
    def metrics(self) -> list[str]:
        return list(self.usable[-1].metrics) if self.usable else []

    def metric_nights(self, metric: str) -> list[Record]:
        series = self.usable[-1].metrics[metric]["series"]
        return [r for r in self.usable if r.metrics.get(metric, {}).get("series") == series]

    def policy_nights(self, policy: str, metric: str | None = None) -> list[Record]:
        """The nights of the policy's current series. A changed policy or model starts a new one."""
        latest = self.usable[-1].policies[policy]
        if latest["failure"]:
            return []
        return [
            record
            for record in (self.metric_nights(metric) if metric else self.usable)
            if record.policies.get(policy, {}).get("series") == latest["series"]
            and not record.policies[policy]["failure"]
        ]

    @cached_property
    def log_findings(self) -> list[Finding]:
        """Propensities that no single night could convict may still fail over several."""
        tally = added(self.usable, ("propensities",))
        if tally is None or len(self.usable) < 2:
            return []
        pooled = {p: added(self.policy_nights(p), ("support", p)) for p in self.policies}
        supports = {name: support for name, support in pooled.items() if support}
        findings = judge_propensities(tally, supports, self.config.gate.limits()[1])
        return [
            replace(f, consequence="unsupported", message=f"Over all these nights: {f.message}")
            for f in findings
            if f.consequence == "block" and not f.passed
        ]

    @cached_property
    def supports(self) -> dict[str, Support]:
        supports = {}
        for policy in self.policies:
            nights = self.policy_nights(policy)
            if tally := added(nights, ("support", policy)):
                support = summarise_support(tally, self.config.gate.limits()[0])
                findings = (*support.findings, *self.log_findings, *_unscored(nights, policy))
                supports[policy] = replace(support, findings=findings)
        return supports

    @cached_property
    def results(self) -> dict[tuple[str, str], PolicyResult]:
        """By policy and metric."""
        return {
            (policy, metric): report(tally, support, comparisons=len(self.supports))
            for policy, support in self.supports.items()
            for metric in self.metrics
            if (tally := added(self.policy_nights(policy, metric), ("policy", policy, metric)))
        }

    @cached_property
    def arms(self) -> dict[tuple[str, str], Estimate]:
        """Each arm's own value, by arm and metric."""
        return {
            (arm, metric): on_policy(tally)
            for arm in sorted({arm for record in self.usable for arm in record.arms})
            for metric in self.metrics
            if (tally := added(self.metric_nights(metric), ("arm", arm, metric)))
        }

    def own_value(self, policy: str, metric: str) -> Estimate | None:
        """What the policy's arm earned, if it ran on every night of the policy's estimate."""
        nights = self.policy_nights(policy, metric)
        key = ("arm", self.usable[-1].policies[policy]["arm"], metric)
        tally = added(nights, key) if all(key in record.tallies for record in nights) else None
        return on_policy(tally) if tally else None


def _unscored(nights: list[Record], policy: str) -> list[Finding]:
    """A night on which too many slates lacked the policy's scores taints its pooled estimate."""
    return [
        Finding(c["name"], c["observed"], c["low"], c["high"], "unsupported", c["message"])
        for record in nights
        for c in failed(record.checks)
        if (c["name"], c["policy"]) == ("missing_scores", policy)
    ][:1]
