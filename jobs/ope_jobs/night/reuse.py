"""Keep what a step has stored of the policies that have not changed.

A policy's weights, model and tallies do not depend on which others are declared. So a step stores a
digest for each, of all that they do depend on, and its next run computes only those whose digest is
new. The rest it copies from the output that it replaces, so every output is whole by itself.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import version
from typing import Any, TypeVar

from ope_jobs.base.code import code_digest
from ope_jobs.base.errors import InputError
from ope_jobs.base.progress import log
from ope_jobs.config.policies import PolicySpec
from ope_jobs.night.prepared import Preparer
from ope_jobs.night.slates import StoredSlates
from ope_jobs.policies.roster import Roster
from ope_jobs.store.batch import Shape
from ope_jobs.store.harmless import DEPLOYMENT
from ope_jobs.store.nights import Folder, Night, Step, fingerprint

T = TypeVar("T")

LOG = ""
"""Stands among the policies' names for what is of the log alone."""
_BEAR_ON_NO_SUM: dict[str, Any] = {
    **dict.fromkeys([*DEPLOYMENT, "policies", "gate", "review", "accept"], True),
    "candidates": {"keep"},
}
"""Every other key of the config counts, so a new one cannot be forgotten."""


@dataclass(frozen=True, kw_only=True)
class ByPolicy:
    """What the manifests of validation, model and estimates have in common."""

    digests: dict[str, str] = field(default_factory=dict)
    """Of LOG, and of each policy that the output holds whole."""
    failures: dict[str, str] = field(default_factory=dict)
    """Why a policy could not be evaluated, by its name."""


@dataclass(frozen=True)
class Work:
    """The policies that a step is to evaluate, and on which slates."""

    night: Night
    slates: StoredSlates
    roster: Roster
    retry: bool = False
    """Whether this is the step that was asked for, and so tries failed policies again."""
    named: Collection[str] = ()
    """The policies that were asked for with --policy."""

    def digests(self, without: Collection[str] = ()) -> dict[str, str]:
        targets = self.roster.targets
        own = {name: self._identity(targets[name]) for name in targets if name not in without}
        return {LOG: self._shared} | {n: fingerprint(self._shared, n, x) for n, x in own.items()}

    def of(self, names: Collection[str | None], shape: Shape) -> tuple[StoredSlates, Preparer]:
        """What it takes to evaluate these policies alone."""
        targets = {name: spec for name, spec in self.roster.targets.items() if name in names}
        return self.slates.for_policies(targets), Preparer(shape, targets, self.roster.resources)

    def must_retry(self, step: Step) -> bool:
        stored = self.night.output(step) if self.retry else None
        return bool(stored and (self._renewed or stored.typed(ByPolicy).info.failures))

    def reuse(self, step: Step, read: Callable[[Folder, set[str]], T]) -> T | None:
        """What `read` finds in the step's last output, given the names that are unchanged."""
        config = self.roster.config
        # Every policy is compared with the baseline, and padded to the longest list of any.
        if config.baseline in self._renewed or config.lists:
            return None
        stored = self.night.output(step)
        before = stored.typed(ByPolicy).info.digests if stored else {}
        unchanged = {name for name, digest in self.digests().items() if before.get(name) == digest}
        unchanged -= self._renewed
        if stored is None or not unchanged:
            return None
        try:
            return read(stored.folder, unchanged)
        except (FileNotFoundError, InputError, ValueError) as error:
            log.warning("%s: its stored %s cannot be reused: %s", self.night.day, step, error)
            return None

    @property
    def _renewed(self) -> set[str]:
        """No digest shows an edit to what a class imports, so naming its policy renews it."""
        named = self.roster.targets.keys() & self.named
        return {n for n in named if any(part.class_path for part in self.roster.targets[n].walk())}

    @cached_property
    def _shared(self) -> str:
        config = self.roster.config
        settings = config.model_dump(exclude_defaults=True, exclude=_BEAR_ON_NO_SUM)
        orders = list(config.metrics), list(config.logging.policies)
        loggers = [self._identity(spec) for spec in config.logging.specs]
        baseline = config.baseline and self._identity(config.targets[config.baseline])
        # scikit-learn vouches for no regressor that another of its versions has fitted.
        library = None if isinstance(config.q_model, str) else version("scikit-learn")
        slates = self.slates.output.token
        return fingerprint(code_digest(), library, slates, settings, orders, loggers, baseline)

    def _identity(self, spec: PolicySpec) -> object:
        """Its settings without their labels, and the digests of its model, table or class."""
        settings = spec.model_dump(exclude_defaults=True, exclude={"arm", "series"})
        return settings, self.roster.sources(spec)
