"""A finished night: all that results, reviews and MLflow need, with no Spark and no slates."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from functools import cached_property
from typing import Any, Literal, NotRequired, TypedDict

from ope_core.inference.tally import Tally
from ope_jobs.base.documents import Settings
from ope_jobs.base.errors import InputError
from ope_jobs.base.layout import MEASURABLE, USED
from ope_jobs.base.redact import redact_uri
from ope_jobs.config import Config
from ope_jobs.store.checks import Check, failed
from ope_jobs.store.harmless import harmless_config, harmless_policy
from ope_jobs.store.nights import Output, Store
from ope_jobs.store.series import Series, Setup, Sources
from ope_jobs.store.tallies import Key, load_tallies

Status = Literal["ok", "warning", "provisional", "blocked"]
_NEGLIGIBLE = 0.005


class Input(TypedDict):
    """What a night read of one table. A catalog's table has no `version`."""

    section: str
    location: str
    version: str | None
    files: NotRequired[int]
    bytes: NotRequired[int]


@dataclass(frozen=True)
class StoredPolicy:
    arm: str | None
    """The arm that ran it on this night."""
    spec: Settings
    sources: Sources | None
    """None where they could not be fetched."""
    failure: str | None
    setup: Setup | None = None
    """Where it is not the record's: the policy was kept while another was run with --policy."""
    identity: Settings | None = None
    """Of `spec`. None in formats 1 and 2."""


@dataclass(frozen=True)
class Facts:
    """What a record's manifest holds."""

    counts: dict[str, int]
    arms: dict[str, dict[str, int]]
    """Each arm's slates by outcome."""
    logging_arms: list[str]
    checks: list[Check]
    notes: list[str]
    inputs: list[Input]
    setup: Setup
    policies: dict[str, StoredPolicy]
    metrics: list[str]
    """The first is the primary one."""
    diagnostics: dict[str, dict[str, float]]
    """The reward model's held-out fit, by metric."""
    fitted_on: int
    rate: float
    slot_level: bool
    dated: bool
    provisional: bool
    """The logs were read before the day and its click window had closed."""
    whole_arms: bool
    """The logging arms' own values include the slates that the estimates leave out."""
    rewards: dict[str, dict[str, float]]
    """Each reward's sum as read, and by what became of it."""


@dataclass(frozen=True)
class Record(Facts):
    day: date
    output: Output

    @property
    def status(self) -> Status:
        if failed(self.checks, "block"):
            return "blocked"
        if self.provisional:
            return "provisional"
        troubled = failed(self.checks) or any(p.failure for p in self.policies.values())
        return "warning" if troubled else "ok"

    @property
    def usable(self) -> bool:
        return self.status in ("ok", "warning")

    @property
    def arms_comparable(self) -> bool:
        """Whether all arms' values count the slates that lack candidates or propensities alike."""
        logged = [pair for arm in self.logging_arms for pair in self.arms[arm].items()]
        lost = sum(n for outcome, n in logged if outcome in MEASURABLE and outcome != USED)
        return self.whole_arms or lost <= _NEGLIGIBLE * sum(n for _, n in logged)

    @cached_property
    def series(self) -> dict[str, Series]:
        """Of each policy that was evaluated."""
        return {
            name: (stored.setup or self.setup).policy(
                stored.identity or stored.spec, stored.sources
            )
            for name, stored in self.policies.items()
            if not stored.failure
        }

    @cached_property
    def metric_series(self) -> dict[str, Series]:
        return {name: series for name in self.metrics if (series := self.setup.metric(name))}

    def tallies(self, wanted: Callable[[Key], bool] = bool) -> dict[Key, Tally]:
        return load_tallies(self.output.folder, "tallies.zip", wanted)

    def segments(self, wanted: Callable[[Key], bool] = bool) -> dict[Key, Tally]:
        return load_tallies(self.output.folder, "segments.zip", wanted)


def load_record(store: Store, day: date) -> Record | None:
    output = store.night(day).output("record")
    return read_record(store.config, day, output) if output else None


def closed_since(config: Config, before: date) -> list[date]:
    """The provisional nights that can be redone now, of those that could still count."""
    store, closed = Store(config), config.last_closed_day(datetime.now(UTC))
    oldest = before - config.settling_time - timedelta(days=config.review.span + 1)
    days = (day for day in store.days() if oldest <= day < before and day <= closed)
    return [day for day in days if (record := load_record(store, day)) and record.provisional]


def read_record(config: Config, day: date, output: Output) -> Record:
    try:
        info = dict(output.info) if output.format > 1 else _from_format_1(config, day, output)
        info["checks"] = [Check(**check) for check in info["checks"]]
        info["setup"] = _setup(**info["setup"])
        info["notes"] = [redact_uri(note) for note in info["notes"]]
        info["inputs"] = [e | {"location": redact_uri(e["location"])} for e in info["inputs"]]
        info["policies"] = {name: _policy(**found) for name, found in info["policies"].items()}
        return Record(**info, day=day, output=output)
    except (KeyError, TypeError, AttributeError):
        raise InputError(
            f"The record of {output.folder.path} is damaged. Remove it and run the night again."
        ) from None


def _setup(config: Settings, **sources: Any) -> Setup:
    """Format 1 hid fewer values. Hide them now, so that they neither show nor split a series."""
    return Setup(harmless_config(config), **sources)


def _policy(spec: Settings, setup: Settings | None = None, **found: Any) -> StoredPolicy:
    own = _setup(**setup) if setup else None
    return StoredPolicy(**found, spec=harmless_policy(spec), setup=own)


def _from_format_1(config: Config, day: date, output: Output) -> dict[str, Any]:
    """Format 1 did not record the logger's sources, so its nights pool with any."""
    info = dict(output.info)
    early = datetime.fromisoformat(output.created) < config.closes(day)
    return {
        "setup": {"config": info.pop("config")},
        **info,
        "policies": {
            name: {key: found[key] for key in ("arm", "spec", "sources", "failure")}
            for name, found in info["policies"].items()
        },
        "metrics": list(info["metrics"]),
        "provisional": info["dated"] and early,
        "whole_arms": False,
        "rewards": {},
    }
