"""One night, step by step. `ope run` and the DAG both call these."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property

from ope_jobs.base.errors import BlockedError
from ope_jobs.base.progress import progress
from ope_jobs.config import Config
from ope_jobs.night.estimate import estimate
from ope_jobs.night.extract.step import extract, stored_slates
from ope_jobs.night.finish import Outputs, finish
from ope_jobs.night.fit import Model, fit
from ope_jobs.night.recheck import Rechecked, recheck
from ope_jobs.night.reuse import Work
from ope_jobs.night.slates import StoredSlates
from ope_jobs.night.track.night import track_night
from ope_jobs.night.validate.step import Validation, validate
from ope_jobs.policies.roster import Roster
from ope_jobs.spark.files import staging
from ope_jobs.spark.session import tasks_done
from ope_jobs.store.checks import messages
from ope_jobs.store.nights import Night, Output, Store
from ope_jobs.store.record import Record, load_record


@dataclass
class NightRun:
    """Each step first makes sure of the ones before it, which costs little when they are stored.

    So the steps may run in one process or each in its own, and never mix old and new outputs.
    """

    config: Config
    day: date
    only: Collection[str] = ()
    """Evaluate these policies alone, and keep the night's stored results for the others."""
    _running: str | None = field(default=None, init=False)

    def run(self, *, stored: bool = False) -> Record:
        """All steps. With `stored`, start from the stored slates and not from the raw logs."""
        try:
            with self._night.lock():
                for step in STEPS:
                    if step != "extract" or not stored:
                        self.step(step)
                return self.record
        finally:
            staging.clear()

    def step(self, name: str) -> None:
        """One of STEPS. A blocked night is recorded and tracked, and then raises BlockedError.

        `recheck` is `extract` for a finished night: it also notes whether anything came late.
        """
        if name == "recheck":
            with self._night.lock(), progress(f"{self.day} {name}", tasks_done):
                recheck(self.config, self.day)
            return
        with self._night.lock():
            self._running = name
            with progress(f"{self.day} {name}", tasks_done):
                STEPS[name](self)
            if name != "extract" and self._blocks:
                track_night(self.config, self.record)
                reasons = "\n".join(f"  {message}" for message in self._blocks)
                raise BlockedError(f"The gate blocked {self.day}.\n{reasons}")

    def _extract(self) -> Output:
        """To keep other policies' results, new files must be shown to have changed no slate."""
        if self.only:
            return recheck(self.config, self.day)
        return extract(self.config, self.day)

    @cached_property
    def _night(self) -> Night:
        return Store(self.config).night(self.day)

    @cached_property
    def _slates(self) -> StoredSlates:
        return StoredSlates(self.config, stored_slates(self.config, self.day))

    @cached_property
    def _fetched(self) -> Roster:
        return Roster.fetch(self.config, self.only or self.config.targets)

    def _work(self, step: str, failures: dict[str, str]) -> Work:
        """A step that runs only to make sure of its output does not try failed policies again."""
        roster = self._fetched.without(failures)
        return Work(self._night, self._slates, roster, step == self._running, self.only)

    @cached_property
    def _validation(self) -> Output[Validation]:
        return validate(self._work("validate", {}))

    @property
    def _blocks(self) -> list[str]:
        return messages(self._validation.info.checks, "block")

    @cached_property
    def _model(self) -> Output[Model] | None:
        if self._blocks or self._slates.is_provisional(self.day):
            return None
        return fit(self._work("fit", self._validation.info.failures))

    @cached_property
    def record(self) -> Record:
        work = self._work("estimate", self._validation.info.failures)
        roster, estimates = work.roster, None
        if self._model:
            estimates = estimate(work, self._validation.info, self._model)
            roster = roster.without(estimates.info.failures)
        outputs = Outputs(self._slates, self._validation, self._model, estimates)
        return finish(self._night, outputs, roster, self._kept_record() if self.only else None)

    def _kept_record(self) -> Record | None:
        """The record with the other policies, and with any new inputs that changed no slate."""
        record, inputs = load_record(Store(self.config), self.day), self._slates.info.inputs
        if record is None or not record.usable:
            return None
        return replace(record, inputs=inputs) if Rechecked.of(record).inputs == inputs else record


STEPS: dict[str, Callable[[NightRun], object]] = {
    "extract": lambda run: run._extract(),
    "validate": lambda run: run._validation,
    "fit": lambda run: run._model,
    "estimate": lambda run: run.record,
    "track": lambda run: track_night(run.config, run.record),
}
