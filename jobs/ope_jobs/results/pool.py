"""Stored nights added up into estimates. It reads tallies only, so it needs no Spark."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property

from ope_core.data.metrics import Better
from ope_core.diagnostics.calibration import propensity_faults
from ope_core.diagnostics.findings import Finding
from ope_core.diagnostics.support import Support, summarise_support
from ope_core.inference.jackknife import Parts
from ope_core.inference.pooling import Pooling
from ope_core.inference.sequential import ONCE, Look
from ope_core.inference.tally import Tally, Unavailable, UnlikeTallies
from ope_core.report import Estimate, PolicyResult, on_policy, report
from ope_jobs.results.selection import Selection
from ope_jobs.store.record import Record
from ope_jobs.store.tallies import Key, policy_of


def own_value(tally: Tally) -> Estimate | str:
    """The value of a tally's own slates, or why it has none."""
    try:
        return on_policy(tally)
    except Unavailable as error:
        return str(error.args[0])


@dataclass
class Sums:
    """Tallies, and the nights in each."""

    tallies: dict[Key, Tally] = field(default_factory=dict)
    slates: dict[Key, dict[date, float]] = field(default_factory=lambda: defaultdict(dict))
    unlike: dict[str | None, list[date]] = field(default_factory=lambda: defaultdict(list))
    """By policy, the nights whose tallies cannot be added to the later ones."""

    @classmethod
    def of(
        cls, nights: Iterable[tuple[date, Mapping[Key, Tally]]], owner: Callable[[Key], str | None]
    ) -> "Sums":
        """A policy's tallies of a night are added all together, or none of them."""
        sums, pooling = cls(), Pooling[Key]()
        for day, night in nights:
            owned: dict[str | None, dict[Key, Tally]] = defaultdict(dict)
            for key, tally in night.items():
                owned[owner(key)][key] = tally
            for policy, tallies in owned.items():
                try:
                    pooling.add(tallies)
                except UnlikeTallies:
                    sums.unlike[policy].append(day)
                    continue
                for key, tally in tallies.items():
                    sums.slates[key][day] = max(tally.size, 1.0)
        sums.tallies = pooling.totals()
        return sums

    def days(self, key: Key) -> list[date]:
        return sorted(self.slates.get(key, ()))


@dataclass(frozen=True)
class Shared:
    """What the verdicts on the same slates have in common, so that it is worked out once."""

    supports: dict[str, Support] = field(default_factory=dict)
    parts: Parts = field(default_factory=dict)


@dataclass(frozen=True)
class Pool(Selection):
    earlier: Sequence[Record] | None = None
    """The nights before the range, for a pool that is read every night. None is a single look."""
    only: str | None = None
    """Give this policy's results alone."""
    _parts: dict[tuple[tuple[date, ...], str], "Pool"] = field(default_factory=dict, init=False)

    def part(self, records: Sequence[Record], policy: str) -> "Pool":
        """One look at one policy on some of the nights."""
        if [record.day for record in records] == [record.day for record in self.usable]:
            return self
        return self.apart(records, policy)

    def apart(self, records: Sequence[Record], policy: str) -> "Pool":
        """One look at one policy on any nights, which is worked out once."""
        nights = {record.day: record for record in records}
        pool = Pool(self.config, nights, only=policy)
        return self._parts.setdefault((tuple(nights), policy), pool)

    @cached_property
    def sums(self) -> Sums:
        """The latest night comes first, and decides what is alike."""
        nights = ((r.day, r.tallies(self.counts_on(r.day))) for r in reversed(self.usable))
        return Sums.of(nights, policy_of)

    def counts_on(self, day: date) -> Callable[[Key], bool]:
        """Which of that night's tallies belong to the pool."""

        def counts(key: Key) -> bool:
            match key:
                case ("policy", policy, metric):
                    return {("policy", policy, day), ("metric", metric, day)} <= self._selected
                case ("support", policy):
                    return ("policy", policy, day) in self._selected
                case ("arm", _, metric):
                    return ("metric", metric, day) in self._selected
            return key == ("propensities",) and ("logger", "", day) in self._selected

        return counts

    @cached_property
    def _selected(self) -> set[tuple[str, str, date]]:
        policies = (
            {self.only, self.baseline_of(self.only) or self.only} if self.only else self.policies
        )
        return {
            *(("policy", name, r.day) for name in policies for r in self.of_policy(name)),
            *(("metric", name, r.day) for name in self.metrics for r in self.of_metric(name)),
            *(("logger", "", record.day) for record in self.of_logger()),
        }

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
    def _better(self) -> dict[str, Better]:
        return {name: self.spec_of(name).better for name in self.metrics if self.of_metric(name)}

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
        return {
            policy: self._support(policy, tally)
            for policy in self.policies
            if (tally := self.sums.tallies.get(("support", policy)))
        }

    def _support(self, policy: str, weights: Tally) -> Support:
        """Of the policy's weights or a segment's. Faults of the whole log count against both."""
        faults = (*self.log_faults, *self._unscored(policy))
        return summarise_support(weights, self.config.gate.limits()[0], faults)

    def judge(
        self, sums: Sums, key: Key, comparisons: int, shared: Shared, *only: str
    ) -> PolicyResult:
        """The tally of `key`, by all estimators or `only` some. A segment's key has a prefix."""
        *segment, _, policy, metric = key

        def support(name: str | None) -> Support | None:
            if not segment or not name:
                return self.supports.get(name or "")
            weights = sums.tallies.get((*segment, "support", name))
            if weights and name not in shared.supports:
                shared.supports[name] = self._support(name, weights)
            return shared.supports.get(name)

        result = report(
            sums.tallies[key],
            support(policy),
            comparisons,
            estimators=only or None,
            look=self.look(policy, sums.slates[key]),
            accept=self.config.accept,
            baseline_support=support(self.baseline_of(policy)),
            better=self._better[metric],
            parts=shared.parts,
        )
        if shift := self.shifts.get(policy):
            return replace(result, reasons=(*result.reasons, shift.message))
        return result

    @cached_property
    def results(self) -> dict[tuple[str, str], PolicyResult]:
        """By policy and metric."""
        shared = Shared()
        return {
            (policy, metric): self.judge(self.sums, key, self.comparisons, shared)
            for policy in self.supports
            if self.only in (None, policy)
            for metric in self.metrics
            if (key := ("policy", policy, metric)) in self.sums.tallies
        }

    @cached_property
    def arms(self) -> dict[tuple[str, str], Estimate | str]:
        """By arm and metric, the arm's own value, or why it has none."""
        return {
            (arm, metric): own_value(tally)
            for arm in sorted({arm for record in self.usable for arm in record.arms})
            for metric in self.metrics
            if (tally := self.sums.tallies.get(("arm", arm, metric)))
        }

    @cached_property
    def by_exposure(self) -> set[str]:
        """The policies of which every verdict stands without importance weights."""
        weighted = {
            policy
            for (policy, _), result in self.results.items()
            if result.evidence == "weights" or result.verdict == "unsupported"
        }
        return {policy for policy, _ in self.results} - weighted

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
