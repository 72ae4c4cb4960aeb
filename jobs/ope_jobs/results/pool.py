"""Stored nights added up into estimates. It reads tallies only, so it needs no Spark."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from itertools import product

from ope_core.diagnostics.calibration import propensity_faults
from ope_core.diagnostics.findings import Finding
from ope_core.diagnostics.support import Support, summarise_support
from ope_core.inference.jackknife import Parts
from ope_core.inference.sequential import ONCE, Look
from ope_core.inference.tally import Added, Tally, UnlikeTallies
from ope_core.inference.verdicts import Rules
from ope_core.report import PolicyResult, report
from ope_jobs.results.selection import Selection
from ope_jobs.store.record import Record
from ope_jobs.store.tallies import Key, policy_of

Results = dict[tuple[str, str], PolicyResult]
"""By policy and metric."""


@dataclass
class PooledTallies:
    """Tallies, and the slates that each has from each night."""

    tallies: dict[Key, Tally] = field(default_factory=dict)
    slates: dict[Key, dict[date, float]] = field(default_factory=lambda: defaultdict(dict))
    unlike: dict[str | None, list[date]] = field(default_factory=lambda: defaultdict(list))
    """By policy, the nights whose tallies cannot be added to the later ones."""

    @classmethod
    def of(
        cls, nights: Iterable[tuple[date, Mapping[Key, Tally]]], owner: Callable[[Key], str | None]
    ) -> "PooledTallies":
        """A policy's tallies of a night are added all together, or none of them."""
        sums = cls()
        for day, night in nights:
            owned: dict[str | None, dict[Key, Tally]] = defaultdict(dict)
            added: Added = {}
            for key, tally in night.items():
                owned[owner(key)][key] = tally
            for policy, tallies in owned.items():
                try:
                    sums.tallies |= {
                        key: sums.tallies.get(key, Tally()).plus(tally, added)
                        for key, tally in tallies.items()
                    }
                except UnlikeTallies:
                    sums.unlike[policy].append(day)
                    continue
                for key, tally in tallies.items():
                    sums.slates[key][day] = max(tally.size, 1.0)
        return sums

    def days(self, key: Key) -> list[date]:
        return sorted(self.slates.get(key, ()))


@dataclass(frozen=True)
class Pool(Selection):
    earlier: Sequence[Record] | None = None
    """The nights before the range, for a pool that is read every night. None is a single look."""
    only: str | None = None
    """Give this policy's results alone."""
    _others: dict[tuple[tuple[date, ...], str], "Pool"] = field(default_factory=dict, init=False)

    def on_nights(self, records: Sequence[Record], policy: str) -> "Pool":
        """A single look at one policy on any nights. It is kept, as each metric asks for it."""
        nights = {record.day: record for record in records}
        pool = Pool(self.config, nights, only=policy)
        return self._others.setdefault((tuple(nights), policy), pool)

    @cached_property
    def sums(self) -> PooledTallies:
        """The latest night comes first, and decides what is alike."""
        nights = ((r.day, r.tallies(self._keys(r).__contains__)) for r in reversed(self.usable))
        return PooledTallies.of(nights, policy_of)

    def _keys(self, record: Record) -> set[Key]:
        """Of the night's tallies that belong to the pool."""
        wanted = (self.only, self.baselines.get(self.only)) if self.only else self.policies
        policies = [name for name in wanted if name and self.of_policy(name, [record])]
        keys: set[Key] = {("support", policy) for policy in policies}
        for metric in self.metrics:
            if self.of_metric(metric, [record]):
                keys |= {("policy", policy, metric) for policy in policies}
                keys |= {("arm", arm, metric) for arm in record.arms}
        if record.setup.log.pools_with(self.usable[-1].setup.log):
            keys.add(("propensities",))
        return keys

    def pooled(self, policy: str, metric: str | None = None) -> list[Record]:
        """The nights on which the policy's result rests."""
        days = self.sums.days(("policy", policy, metric) if metric else ("support", policy))
        return [record for record in self.usable if record.day in days]

    def look(self, policy: str, slates: Mapping[date, float]) -> Look:
        if self.earlier is None:
            return ONCE
        sizes = tuple(slates[day] for day in sorted(slates))
        return Look(sizes, self.config.review.planned_nights, self._earlier_looks[policy])

    @cached_property
    def _earlier_looks(self) -> dict[str, int]:
        return {name: len(self.of_policy(name, self.earlier or ())) for name in self.policies}

    @cached_property
    def log_faults(self) -> tuple[Finding, ...]:
        """Propensities that no single night could convict may still fail over several."""
        tallies = self.sums.tallies
        if len(self.sums.days(("propensities",))) < 2:
            return ()
        supports = {key[1]: tally for key, tally in tallies.items() if key[0] == "support"}
        limits = self.config.gate.limits()[1]
        return propensity_faults(tallies["propensities",], supports, limits, pooled=True)

    @cached_property
    def supports(self) -> dict[str, Support]:
        return self.supports_in(self.sums)

    def supports_in(self, sums: PooledTallies) -> dict[str, Support]:
        """Of the pool's sums or a segment's. Faults of the whole log count against both."""
        limits = self.config.gate.limits()[0]
        return {
            policy: summarise_support(weights, limits, (*self.log_faults, *self._unscored(policy)))
            for policy in self.policies
            if (weights := sums.tallies.get(("support", policy)))
        }

    @cached_property
    def results(self) -> Results:
        return self.judge(self.sums, self.supports, self.comparisons)

    def judge(
        self,
        sums: PooledTallies,
        supports: Mapping[str, Support],
        comparisons: int,
        estimators: Collection[str] | None = None,
    ) -> Results:
        """Each policy and metric in the pool's sums or a segment's."""
        results: Results = {}
        parts: Parts = {}
        for policy, metric in product(supports, self.metrics):
            key = "policy", policy, metric
            if self.only not in (None, policy) or "slates" not in sums.tallies.get(key, ()):
                continue
            look = self.look(policy, sums.slates[key])
            result = report(
                sums.tallies[key],
                supports[policy],
                Rules(comparisons, look, self.config.accept, self.specs[metric].better),
                estimators=estimators,
                baseline_support=supports.get(self.baselines[policy] or ""),
                parts=parts,
            )
            if shift := self.shifts.get(policy):
                result = replace(result, reasons=(*result.reasons, shift.message))
            results[policy, metric] = result
        return results

    def reasons(self, policy: str, metric: str) -> list[str]:
        if (result := self.results.get((policy, metric))) is not None:
            return list(result.reasons)
        if self.pooled(policy):
            return [f"None of its nights has {metric} as it is defined now. Run the nights again."]
        return [f"The policy could not be evaluated: {self.failure(policy)}"]

    def failure(self, policy: str) -> str | None:
        """Of the last night that tried it."""
        return next(r.policies[policy].failure for r in self.usable[::-1] if policy in r.policies)

    def _unscored(self, policy: str) -> list[Finding]:
        """A night on which too many slates lacked the policy's scores taints its estimate."""
        return [
            Finding(c.name, c.observed, c.low, c.high, "unsupported", str(c.message))
            for record in self.pooled(policy)
            for c in record.checks
            if (c.name, c.policy, c.passed) == ("missing_scores", policy, False)
        ][:1]
