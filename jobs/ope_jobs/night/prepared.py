"""A batch of the logging arm with its policies: where validation, fit and scoring start."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ope_core.data.arrays import Array
from ope_core.data.metrics import Metric
from ope_core.data.slates import Slates
from ope_core.inference.tally import Tally
from ope_core.policies import Mixture, Policy
from ope_core.policies.padding import padded
from ope_core.policies.weights import logged_propensities, recompute_propensities
from ope_jobs.base.arrow import to_numpy
from ope_jobs.base.errors import InputError
from ope_jobs.config import Config
from ope_jobs.config.policies import PolicySpec
from ope_jobs.night.totals import Totals
from ope_jobs.policies.kinds import Builder, Built
from ope_jobs.policies.resource import Resource
from ope_jobs.policies.roster import Roster
from ope_jobs.store.batch import Batch, Shape

LOGGER = "logging.policy"
"""Stands for the logging policy among a pass's failures."""


def metrics_of(config: Config) -> dict[str, Metric]:
    """`Metric`'s arguments mirror the config's keys, but a ratio has no reward of its own."""
    return {
        name: Metric(ratio=spec.ratio, better=spec.better)
        if spec.ratio
        else Metric(**spec.model_dump(exclude={"tolerated_loss"}))
        for name, spec in config.metrics.items()
    }


def survivors(roster: Roster, totals: Totals) -> Roster:
    """The policies that did not fail in a pass.

    Raises if the logger or the baseline did, as every policy's sums then lack some slates.
    """
    if LOGGER in totals.failures:
        raise InputError(f"{LOGGER} cannot be evaluated: {totals.failures[LOGGER]}")
    return roster.without(totals.failures)


def tally_count(slates: Slates, mask: Array) -> Tally:
    return Tally.of(slates.buckets, {"slates": mask})


@dataclass(frozen=True)
class Prepared:
    rows: pa.RecordBatch
    slates: Slates
    logging: Policy | None
    targets: dict[str, Built]

    def take(self, mask: Array) -> "Prepared":
        if mask.all():
            return self
        rows = np.flatnonzero(mask)
        return Prepared(
            self.rows.take(rows),
            self.slates.take(rows),
            self.logging and self.logging.take(rows),
            {name: built.take(rows) for name, built in self.targets.items()},
        )

    def padded(self) -> "Prepared":
        """With empty slots, where lists differ in length."""
        log = padded(self.slates, self.policies, self.logging)
        targets = {k: Built(p, self.targets[k].scored[log.rows]) for k, p in log.policies.items()}
        rows = self.rows if len(log.rows) == len(self.rows) else self.rows.take(log.rows)
        return Prepared(rows, log.slates, log.logging, targets)

    @property
    def policies(self) -> dict[str, Policy]:
        return {name: built.policy for name, built in self.targets.items()}

    def scored(self, baseline: str | None = None) -> Iterator[tuple[list[str], "Prepared"]]:
        """Names of policies, with the slates for which they and any `baseline` have scores.

        The baseline is in every part, but among the names only once.
        """
        if baseline is not None and baseline not in self.targets:
            return
        batch = self if baseline is None else self.take(self.targets[baseline].scored)
        whole = [name for name, built in batch.targets.items() if built.scored.all()]
        if whole and len(batch.rows):
            yield whole, batch.only(*whole)
        for name, built in batch.targets.items():
            if name not in whole and built.scored.any():
                yield [name], batch.only(name, baseline).take(built.scored)

    def only(self, *names: str | None) -> "Prepared":
        return replace(self, targets={k: v for k, v in self.targets.items() if k in names})


@dataclass(frozen=True)
class Preparer:
    shape: Shape
    targets: Mapping[str, PolicySpec]
    resources: Mapping[str, Resource]

    def __call__(self, rows: pa.RecordBatch, totals: Totals) -> Iterator[Prepared]:
        logging = self.shape.config.logging
        groups = [(logging.logger, rows)]
        if logging.policies and not logging.split:
            arms = logging.policies.items()
            groups = [(spec, rows.filter(pc.equal(rows["arm"], arm))) for arm, spec in arms]
        for logger, group in groups:
            for batch in self.shape.batches(group):
                prepared = self.prepare(batch, logger, totals)
                if prepared and len(prepared.rows):
                    yield replace(prepared, slates=prepared.slates.remembering())

    def prepare(self, batch: Batch, logger: PolicySpec | None, totals: Totals) -> Prepared | None:
        """None if the logger fails. Slates that it cannot account for are counted and left out."""
        try:
            found = self.as_declared(batch, logger, totals).padded()
            if found.logging is None or self.shape.config.impressions.kind != "recomputed":
                return found
            slates, possible = recompute_propensities(found.slates, found.logging)
            if not logged_propensities(slates):
                raise InputError("it gives no probabilities for this log: log them")
        except Exception as error:
            if logger is None:
                raise
            totals.fail(LOGGER, error)
            return None
        totals.add(("unlogged",), tally_count(slates, ~possible))
        return replace(found, slates=slates).take(possible)

    def as_declared(self, batch: Batch, logger: PolicySpec | None, totals: Totals) -> Prepared:
        """The policies on the slates for which the logger has its scores or lists."""
        builder, slates = Builder(batch, self.resources), batch.slates
        logging, usable = None, builder.everywhere
        if logger:
            built = builder.build(logger)
            logging, usable = built.policy, built.scored
            parts = {} if usable.all() else {part.needs: part for part in logger.walk()}
            for needs in filter(None, parts):
                lacking = ~builder.build(parts[needs]).scored
                totals.add(("unlogged", needs), tally_count(slates, lacking))
            if self.shape.config.logging.split and isinstance(logging, Mixture):
                usable = usable & self._fits_its_arm(batch, logging)
            totals.add(("unlogged",), tally_count(slates, ~usable))
        targets = {}
        for name, spec in self.targets.items():
            try:
                targets[name] = builder.build(spec)
            except Exception as error:  # a user's model or class may raise anything
                totals.fail(name, error)
        slates = self._with_features(slates, builder)
        return Prepared(batch.rows, slates, logging, targets).take(usable)

    def _fits_its_arm(self, batch: Batch, arms: Mixture) -> Array:
        """An arm that falls back on another's ranker makes the shares of the split untrue."""
        fits = np.ones(len(batch), dtype=bool)
        for arm, policy in zip(self.shape.config.logging.split, arms.policies, strict=True):
            if (chances := policy.conditionals(batch.slates)) is not None:
                fits &= (chances.min(axis=1) > 0) | to_numpy(pc.not_equal(batch.rows["arm"], arm))
        return fits

    def _with_features(self, slates: Slates, builder: Builder) -> Slates:
        config, batch = self.shape.config, builder.batch
        columns = [batch.numbers("candidate", name) for name in config.features]
        return slates.with_features(columns, batch.categorical("candidate", config.features))
