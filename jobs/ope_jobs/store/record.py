"""A finished night: all that results, reviews and MLflow need, with no Spark and no slates."""

from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any

from ope_core.inference.tally import Tally
from ope_jobs.config import Config
from ope_jobs.store.checks import Check, failed
from ope_jobs.store.nights import Output, Store, fingerprint
from ope_jobs.store.tallies import Key, load_tallies


def metric_series(config: Config, name: str) -> str:
    """Nights pool for a metric only where this is equal."""
    metric = config.metrics[name]
    rules = [(c.window, c.skew, c.repeats, c.filter) for c in config.click_sources.values()]
    attribution = rules[0] if len(rules) == 1 else rules or None
    traffic = (config.timezone, config.impressions.filter)
    return fingerprint(metric.reward, metric.position_weights, attribution, traffic)


@dataclass(frozen=True)
class Record:
    day: date
    output: Output
    counts: dict[str, int]
    arms: dict[str, dict[str, int]]
    """Each arm's slates by outcome."""
    logging_arms: list[str]
    checks: list[Check]
    notes: list[str]
    inputs: list[dict[str, Any]]
    config: dict[str, Any]
    """Without secrets."""
    policies: dict[str, dict[str, Any]]
    """`series`, `arm`, `spec`, `sources` (models, tables, classes) and `failure` (or None)."""
    metrics: dict[str, dict[str, Any]]
    """`series` and `tolerated_loss`. The first is the primary one."""
    diagnostics: dict[str, dict[str, float]]
    """The reward model's held-out fit, by metric."""
    fitted_on: int
    rate: float
    slot_level: bool
    dated: bool

    @property
    def usable(self) -> bool:
        return not failed(self.checks, "block")

    @property
    def status(self) -> str:
        if not self.usable:
            return "blocked"
        troubled = failed(self.checks) or any(p["failure"] for p in self.policies.values())
        return "warning" if troubled else "ok"

    @cached_property
    def tallies(self) -> dict[Key, Tally]:
        return load_tallies(self.output.folder, "tallies.zip")

    @cached_property
    def segments(self) -> dict[Key, Tally]:
        return load_tallies(self.output.folder, "segments.zip")


def load_record(store: Store, day: date) -> Record | None:
    output = store.night(day).output("record")
    return Record(day, output, **output.info) if output else None
