"""Stored nights added up into estimates. It reads tallies only, so it needs no Spark."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import TypeVar

from ope_core.diagnostics.calibration import judge_propensities
from ope_core.diagnostics.findings import Finding
from ope_core.diagnostics.support import Support, summarise_support
from ope_core.inference.tally import Tally
from ope_core.report import Estimate, PolicyResult, on_policy, report
from ope_jobs.base.days import days_between
from ope_jobs.config import Config
from ope_jobs.store.checks import failed
from ope_jobs.store.nights import Store
from ope_jobs.store.record import Record, load_record
from ope_jobs.store.tallies import Key, load_tallies

T = TypeVar("T")


def rereading(read: Callable[[], T]) -> T:
    """A rerun may replace a night between the reading of its manifest and of its tallies."""
    try:
        return read()
    except FileNotFoundError:
        return read()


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

    def policy_nights(self, policy: str, metric: str | None = None) -> list[Record]:
        """The nights of the policy's current series. A changed policy or model starts a new one."""
        key = ("policy", policy, metric) if metric else ("support", policy)
        return [record for record in self.usable if self._current(record, key)]

    @cached_property
    def totals(self) -> dict[Key, Tally]:
        """Each tally, added up over the nights of its current series."""
        return self._added("tallies.zip", prefix=0)

    def segment_totals(self) -> dict[Key, Tally]:
        return self._added("segments.zip", prefix=2)

    def _added(self, file: str, prefix: int) -> dict[Key, Tally]:
        """One night is in memory at a time, however long the range."""
        totals: dict[Key, Tally] = {}
        for record in self.usable:
            for key, tally in load_tallies(record.output.folder, file).items():
                if self._current(record, key[prefix:]):
                    totals[key] = totals[key] + tally if key in totals else tally
        return totals

    def _current(self, record: Record, key: Key) -> bool:
        match key:
            case ("policy", policy, metric):
                return self._same_policy(record, policy) and self._same_metric(record, metric)
            case ("support", policy):
                return self._same_policy(record, policy)
            case ("arm", _, metric):
                return self._same_metric(record, metric)
        return key == ("propensities",)

    def _same_metric(self, record: Record, metric: str) -> bool:
        now, then = (r.metrics.get(metric) for r in (self.usable[-1], record))
        return bool(now and then and now["series"] == then["series"])

    def _same_policy(self, record: Record, policy: str) -> bool:
        now, then = (r.policies.get(policy) for r in (self.usable[-1], record))
        if not now or not then or now["failure"] or then["failure"]:
            return False
        return bool(now["series"] == then["series"])

    @cached_property
    def log_findings(self) -> list[Finding]:
        """Propensities that no single night could convict may still fail over several."""
        tally = self.totals.get(("propensities",))
        if tally is None or len(self.usable) < 2:
            return []
        pooled = {p: self.totals.get(("support", p)) for p in self.policies}
        supports = {name: support for name, support in pooled.items() if support}
        findings = judge_propensities(tally, supports, self.config.gate.limits()[1])
        return [
            replace(f, consequence="unsupported", message=f"Over all these nights: {f.message}")
            for f in findings
            if f.consequence == "block" and not f.passed
        ]

    @cached_property
    def supports(self) -> dict[str, Support]:
        return {
            policy: self.support(policy, tally)
            for policy in self.policies
            if (tally := self.totals.get(("support", policy)))
        }

    def support(self, policy: str, weights: Tally) -> Support:
        """Of the policy's weights or a segment's. Faults of the whole log count against both."""
        support = summarise_support(weights, self.config.gate.limits()[0])
        unscored = _unscored(self.policy_nights(policy), policy)
        return replace(support, findings=(*support.findings, *self.log_findings, *unscored))

    @cached_property
    def results(self) -> dict[tuple[str, str], PolicyResult]:
        """By policy and metric."""
        return {
            (policy, metric): report(tally, support, comparisons=len(self.supports))
            for policy, support in self.supports.items()
            for metric in self.metrics
            if (tally := self.totals.get(("policy", policy, metric)))
        }

    @cached_property
    def arms(self) -> dict[tuple[str, str], Estimate]:
        """Each arm's own value, by arm and metric."""
        return {
            (arm, metric): on_policy(tally)
            for arm in sorted({arm for record in self.usable for arm in record.arms})
            for metric in self.metrics
            if (tally := self.totals.get(("arm", arm, metric)))
        }

    def tested(self, policy: str, metric: str) -> "tuple[str, Pool] | None":
        """The policy's latest A/B arm, and the nights on which that arm ran the policy."""
        ran = [
            (arm, record)
            for record in self.policy_nights(policy, metric)
            if record.arms.get(arm := record.policies[policy]["arm"], {}).get("used")
        ]
        if not ran:
            return None
        latest = ran[-1][0]
        nights = {record.day: record for arm, record in ran if arm == latest}
        return latest, self if len(nights) == len(self.usable) else Pool(self.config, nights)

    def own_value(self, policy: str, metric: str) -> Estimate | None:
        """What the policy's arm earned, if it ran on every night of the policy's estimate."""
        arm, pool = self.tested(policy, metric) or ("", None)
        if pool is None or len(pool.usable) < len(self.policy_nights(policy, metric)):
            return None
        return pool.arms.get((arm, metric))


def _unscored(nights: list[Record], policy: str) -> list[Finding]:
    """A night on which too many slates lacked the policy's scores taints its pooled estimate."""
    return [
        Finding(c["name"], c["observed"], c["low"], c["high"], "unsupported", c["message"])
        for record in nights
        for c in failed(record.checks)
        if (c["name"], c["policy"]) == ("missing_scores", policy)
    ][:1]
