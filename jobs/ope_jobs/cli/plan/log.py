"""A sample of the nights that pass the gate, with the policies on it."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow as pa

from ope_core.explore.parts import can_be_planned
from ope_core.explore.planning import SAMPLE
from ope_jobs.base.days import days_between
from ope_jobs.base.errors import BlockedError, EmptyDayError, InputError, PermanentError
from ope_jobs.night.extract.step import stored_slates
from ope_jobs.night.fit import fit_sample
from ope_jobs.night.pipeline import NightRun
from ope_jobs.night.prepared import Prepared, Preparer
from ope_jobs.night.slates import StoredSlates
from ope_jobs.night.totals import Totals
from ope_jobs.policies.roster import Roster
from ope_jobs.store.batch import Batch, by_pinned


@dataclass(frozen=True)
class Log:
    sample: Prepared
    traffic: float
    """The logging arm's slates a night."""
    notes: list[str]
    """What was left out, and why."""


def read_log(roster: Roster, first: date, last: date) -> Log:
    config, notes = roster.config, list[str]()
    nights = _nights(roster, first, last, notes)
    samples = [fit_sample(night, max(SAMPLE // len(nights), 1)) for night in nights]
    rows = by_pinned(pa.Table.from_batches(samples).combine_chunks().to_batches()[0])[0]
    totals, preparer = Totals(), Preparer(nights[-1].shape, roster.targets, roster.resources)
    sample = preparer.as_declared(Batch(preparer.shape, rows), config.logging.logger, totals)

    failures = dict(totals.failures)
    for name, built in sample.targets.items():
        if not built.scored.any():
            failures[name] = "no slate has its scores."
        elif name != config.baseline and not can_be_planned(
            sample.slates.as_served(), built.policy
        ):
            failures[name] = "a plan needs both its slates and its item-position probabilities."
    roster = roster.without(failures)
    notes += [f"{name} is left out: {why}" for name, why in roster.failures.items()]
    sample = sample.only(*roster.targets)
    sample = sample.take(np.logical_and.reduce([built.scored for built in sample.targets.values()]))
    if lacking := len(rows) - len(sample.rows):
        notes.append(f"{lacking:,} of {len(rows):,} sampled slates lack a score and are left out.")
    return Log(sample, float(np.mean([n.summary.slates(config, "used") for n in nights])), notes)


def _nights(roster: Roster, first: date, last: date, notes: list[str]) -> list[StoredSlates]:
    """Those whose rows can stand in one batch with the last one's."""
    config, found = roster.config, {}
    errors: list[PermanentError] = []
    for day in days_between(first, last):
        try:
            night = NightRun(config, day)
            night.step("extract")
            night.step("validate")
        except (BlockedError, EmptyDayError) as error:
            errors.append(error)
            continue
        if (slates := StoredSlates(config, stored_slates(config, day))).is_provisional(day):
            errors.append(InputError(f"Clicks can still come for {day}. Plan from an earlier day."))
        elif not slates.summary.slates(config, "used"):
            errors.append(InputError(f"No slate of the logging arm is usable on {day}."))
        else:
            found[day] = slates
    if not found:
        raise errors[0]
    notes += [f"A night is left out. {error}" for error in errors]

    def form(slates: StoredSlates) -> object:
        return slates.layout, slates.output.info["schema"], slates.catalogue

    unlike = [day for day, slates in found.items() if form(slates) != form(found[max(found)])]
    notes += [f"{day} is left out: its columns or its catalogue have changed." for day in unlike]
    return [slates for day, slates in found.items() if day not in unlike]
