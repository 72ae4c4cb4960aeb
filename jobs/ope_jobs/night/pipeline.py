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
from ope_jobs.night.fit import fit
from ope_jobs.night.recheck import Rechecked, recheck
from ope_jobs.night.slates import StoredSlates
from ope_jobs.night.track.night import track_night
from ope_jobs.night.validate.step import Validation, has_old_norms, validate
from ope_jobs.policies.roster import Roster
from ope_jobs.spark.files import staging
from ope_jobs.spark.session import tasks_done
from ope_jobs.spark.warm_up import Work, import_libraries
from ope_jobs.store.checks import messages
from ope_jobs.store.nights import Night, Output, Step, Store
from ope_jobs.store.record import Record, load_record

_MAY_FAIL: dict[str, Step] = {"validate": "validation", "estimate": "estimates"}


@dataclass
class NightRun:
    """Each step first makes sure of the ones before it, which costs little when they are stored.

    So the steps may run in one process or each in its own, and never mix old and new outputs.
    """

    config: Config
    day: date
    only: Collection[str] = ()
    """Evaluate these policies alone, and keep the night's stored results for the others."""
    _meanwhile: Work | None = field(default=None, init=False)

    def run(self, *, stored: bool = False) -> Record:
        """All steps. With `stored`, start from the stored slates and not from the raw logs."""
        self._meanwhile = import_libraries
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
            self._discard_doubtful(name)
            with progress(f"{self.day} {name}", tasks_done):
                STEPS[name](self)
            if name != "extract" and self._blocks:
                track_night(self.config, self.record)
                reasons = "\n".join(f"  {message}" for message in self._blocks)
                raise BlockedError(f"The gate blocked {self.day}.\n{reasons}")

    def _extract(self) -> Output:
        """Policies can be added to a night whose files have changed only if its slates have not."""
        if self.only:
            return recheck(self.config, self.day)
        return extract(self.config, self.day, self._meanwhile)

    def _discard_doubtful(self, name: str) -> None:
        """What no digest shows: a failed policy may be mended, and earlier nights may change."""
        step = _MAY_FAIL.get(name)
        if step and (output := self._night.output(step)):
            moved = step == "validation" and has_old_norms(output, self.config, self.day)
            if moved or output.info["failures"]:
                self._night.discard(step)

    @cached_property
    def _night(self) -> Night:
        return Store(self.config).night(self.day)

    @cached_property
    def _slates(self) -> StoredSlates:
        return StoredSlates(self.config, stored_slates(self.config, self.day))

    @cached_property
    def _fetched(self) -> Roster:
        return Roster.fetch(self.config, self.only or self.config.targets)

    @cached_property
    def _validation(self) -> Validation:
        return validate(self._night, self._slates, self._fetched)

    @property
    def _blocks(self) -> list[str]:
        return messages(self._validation.checks, "block")

    @property
    def _roster(self) -> Roster:
        return self._fetched.without(self._validation.failures)

    @cached_property
    def _model(self) -> Output | None:
        if self._blocks or self._slates.is_provisional(self.day):
            return None
        return fit(self._night, self._slates, self._roster)

    @cached_property
    def record(self) -> Record:
        roster, estimates = self._roster, None
        if self._model:
            segments = self._validation.segments
            estimates = estimate(self._night, self._slates, roster, self._model, segments)
            roster = roster.without(estimates.info["failures"])
        base = load_record(Store(self.config), self.day) if self.only else None
        if base and Rechecked.of(base).inputs == self._slates.output.info["inputs"]:
            base = replace(base, inputs=self._slates.output.info["inputs"])
        outputs = Outputs(self._slates, self._validation, self._model, estimates)
        return finish(self._night, outputs, roster, base if base and base.usable else None)


STEPS: dict[str, Callable[[NightRun], object]] = {
    "extract": lambda run: run._extract(),
    "validate": lambda run: run._validation,
    "fit": lambda run: run._model,
    "estimate": lambda run: run.record,
    "track": lambda run: track_night(run.config, run.record),
}
