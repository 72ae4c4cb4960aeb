"""Which nights of a range count for each policy and metric."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property

from ope_jobs.config import Config
from ope_jobs.config.settings import MetricSpec
from ope_jobs.policies.roster import Roster
from ope_jobs.store.record import Record
from ope_jobs.store.series import Series, Setup, settings_of


@dataclass(frozen=True)
class Shift:
    """From this day on a policy's lift is at another level, though no setting has changed."""

    since: date
    message: str


@dataclass(frozen=True)
class Selection:
    """A policy or a metric is taken as today's config has it, or else as its last night had."""

    config: Config
    nights: Mapping[date, Record | None]
    """Every day of the range in order; None where nothing is stored."""
    shifts: Mapping[str, Shift] = field(default_factory=dict)
    fetched: Roster | None = None
    """Today's sources, where they were looked up. Else those that were seen last stand for them."""

    @cached_property
    def stored(self) -> list[Record]:
        return [record for record in self.nights.values() if record]

    @cached_property
    def usable(self) -> list[Record]:
        """The nights that count. Events with no time count once, not for each day evaluated."""
        records: list[Record] = []
        for record in self.stored:
            again = not record.dated and any(r.inputs == record.inputs for r in records)
            if record.usable and not again:
                records.append(record)
        return records

    @cached_property
    def policies(self) -> list[str]:
        return self._listed([list(r.policies) for r in self.usable], list(self.config.targets))

    @cached_property
    def metrics(self) -> list[str]:
        return self._listed([r.metrics for r in self.usable], list(self.config.metrics))

    @cached_property
    def comparisons(self) -> int:
        """Every policy that was tried counts, also one that has failed or been dropped since."""
        tried = {name for record in self.usable for name in record.policies}
        return max(len(tried - {self.config.baseline}), 1)

    @cached_property
    def setup(self) -> Setup:
        """Today's."""
        seen = self._as_computed[-1].setup
        return Setup.of(self.config, seen.logger_sources, seen.baseline_sources)

    @cached_property
    def today(self) -> dict[str, Series]:
        """Each policy of today's config."""
        found = {}
        for name, spec in self.config.targets.items():
            own = (r.policies.get(name) for r in reversed(self._as_computed))
            seen = (p.sources for p in own if p and p.sources is not None and not p.setup)
            setup, sources = self.setup, next(seen, None)
            if self.fetched and name in self.fetched.targets:
                setup, sources = self.fetched.setup, self.fetched.sources(spec)
            _, identity = settings_of(spec)
            found[name] = setup.policy(identity, sources)
        return found

    def of_policy(self, policy: str, among: Sequence[Record] | None = None) -> list[Record]:
        """The nights of its series, since any shift. `among` may be nights outside the range."""
        series = self._policy_series.get(policy)
        since = self.shifts[policy].since if policy in self.shifts else date.min
        among = self.usable if among is None else among
        records = (r for r in among if r.day >= since and r.day not in self.unclear[policy])
        return [r for r in records if _pools(series, r.series.get(policy))]

    def of_metric(self, metric: str, among: Sequence[Record] | None = None) -> list[Record]:
        series, records = self._metric_series.get(metric), self.usable if among is None else among
        return [r for r in records if _pools(series, r.metric_series.get(metric))]

    @cached_property
    def specs(self) -> dict[str, MetricSpec]:
        """As each metric's nights had it. Today's `better` holds for them too, with no rerun."""
        specs = {}
        for name in self.metrics:
            stored = self.of_metric(name)[-1].setup.config.get("metrics", {}).get(name, {})
            specs[name] = (
                self.config.metrics[name] if self.is_todays(name) else MetricSpec(**stored)
            )
        return specs

    @cached_property
    def baselines(self) -> dict[str, str | None]:
        """By policy, the one that its nights were paired with."""
        last = {name: nights[-1] for name in self.policies if (nights := self.of_policy(name))}
        setups = {name: night.policies[name].setup or night.setup for name, night in last.items()}
        return {name: setup.config.get("baseline") for name, setup in setups.items()}

    def is_todays(self, metric: str) -> bool:
        return _pools(self.setup.metric(metric), self._metric_series.get(metric))

    def arm_on(self, record: Record, policy: str) -> str | None:
        """The arm that ran the policy. Dates in today's config also hold for stored nights."""
        stored, spec = record.policies[policy].arm, self.config.targets.get(policy)
        arm = spec.test_arm if spec else None
        if arm and arm.dated:
            stored = arm.on(record.day) or (None if stored == arm.name else stored)
        return stored if stored and record.arms.get(stored, {}).get("used") else None

    @cached_property
    def unclear(self) -> dict[str, list[date]]:
        """By policy, the nights of an older format that could be of either of two series."""
        found = defaultdict(list)
        for name in self.policies:
            own = {r.day: r.series[name] for r in self.usable if name in r.series}
            known = list({series.id: series for series in own.values()}.values())
            found[name] = [day for day, series in own.items() if series.is_unclear(known)]
        return found

    @cached_property
    def _as_computed(self) -> list[Record]:
        return sorted(self.stored, key=lambda record: record.output.created)

    @cached_property
    def _policy_series(self) -> dict[str, Series | None]:
        found = {}
        for name in self.policies:
            clear = [r.series.get(name) for r in self.usable if r.day not in self.unclear[name]]
            found[name] = _current(clear, self.today.get(name))
        return found

    @cached_property
    def _metric_series(self) -> dict[str, Series | None]:
        nights = [record.metric_series for record in self.usable]
        return {m: _current([n.get(m) for n in nights], self.setup.metric(m)) for m in self.metrics}

    @staticmethod
    def _listed(by_night: list[list[str]], configured: list[str]) -> list[str]:
        """Those of today's config that any night has, and any others of the last night."""
        stored = {name for names in by_night for name in names}
        last = by_night[-1] if by_night else []
        return list(dict.fromkeys([*(name for name in configured if name in stored), *last]))


def _pools(series: Series | None, other: Series | None) -> bool:
    return bool(series and other and series.pools_with(other))


def _current(by_night: list[Series | None], today: Series | None) -> Series | None:
    """The latest that pools with today's, or else the latest of all."""
    known = [series for series in by_night if series]
    return next(reversed([series for series in known if _pools(today, series)] or known), None)
