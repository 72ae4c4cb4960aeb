"""Publish the night's record. Until then, readers see the last finished one."""

from dataclasses import dataclass, replace
from datetime import date

from ope_core.inference.tally import Tally
from ope_jobs.base.documents import as_json
from ope_jobs.base.errors import InputError
from ope_jobs.night.fit import Model
from ope_jobs.night.reuse import ByPolicy
from ope_jobs.night.slates import StoredSlates
from ope_jobs.night.validate.step import Validation
from ope_jobs.policies.roster import Roster
from ope_jobs.store.checks import DATA_DOCS, EXPECTATIONS
from ope_jobs.store.nights import Folder, Night, Output, fingerprint
from ope_jobs.store.record import Facts, Record, StoredPolicy, read_record
from ope_jobs.store.series import settings_of
from ope_jobs.store.tallies import Key, dump_tallies, load_tallies, policy_of

CARRY_OVER = (
    "The arms count as one logger. That assumes no carry-over: what a user was shown before "
    "changes neither their later requests nor what they do with a slate."
)


@dataclass(frozen=True)
class Outputs:
    """What the steps made. A blocked or provisional night has neither model nor estimates."""

    slates: StoredSlates
    validation: Output[Validation]
    model: Output[Model] | None = None
    estimates: Output[ByPolicy] | None = None


def finish(night: Night, outputs: Outputs, roster: Roster, base: Record | None) -> Record:
    """`base` is the earlier record whose other policies are kept, when only some were run."""
    checked, facts = outputs.validation, _facts(night.day, outputs, roster)
    steps = [step and step.token for step in (checked, outputs.model, outputs.estimates)]
    digest = fingerprint(steps, as_json(facts), base and base.output.token)
    kept = base.policies.keys() - facts.policies.keys() if base else set()
    if base:
        facts = _with_kept(facts, base, kept)

    def build(folder: Folder) -> Facts:
        tallies = _read(checked, "tallies.zip") | _read(outputs.estimates, "tallies.zip")
        segments = _read(outputs.estimates, "segments.zip")
        tallies = {k: t for k, t in tallies.items() if policy_of(k) not in roster.failures}
        segments = {k: t for k, t in segments.items() if policy_of(k[2:]) not in roster.failures}
        if base:
            tallies |= base.tallies(lambda key: policy_of(key) in kept)
            segments |= base.segments(lambda key: policy_of(key[2:]) in kept)
        folder.write("tallies.zip", dump_tallies(tallies))
        folder.write("segments.zip", dump_tallies(segments))
        for name in (EXPECTATIONS, DATA_DOCS):
            folder.write(name, checked.folder.read(name))
        return facts

    return read_record(roster.config, night.day, night.publish("record", digest, build))


def _with_kept(facts: Facts, base: Record, kept: set[str]) -> Facts:
    """With the `kept` policies of `base`. Each remembers the config that it was evaluated under."""
    metrics = {name: facts.setup.metric(name) for name in facts.metrics}
    if (base.inputs, base.metric_series) != (facts.inputs, metrics):
        raise InputError(
            f"The night {base.day} was evaluated on other input or metrics, so one policy cannot "
            "be added to it. Run it without --policy."
        )
    others = {name: replace(p, setup=p.setup or base.setup) for name, p in base.policies.items()}
    checks = [check for check in base.checks if check.policy in kept]
    return replace(facts, policies=others | facts.policies, checks=facts.checks + checks)


def _read(output: Output | None, name: str) -> dict[Key, Tally]:
    return load_tallies(output.folder, name) if output else {}


def _policy(day: date, roster: Roster, name: str) -> StoredPolicy:
    spec = roster.config.targets[name]
    shown, identity = settings_of(spec)
    failure = roster.failures.get(name)
    return StoredPolicy(spec.arm_on(day), shown, roster.sources(spec), failure, identity=identity)


def _facts(day: date, outputs: Outputs, roster: Roster) -> Facts:
    config, slates, validation = roster.config, outputs.slates, outputs.validation.info
    model = outputs.model.info if outputs.model else Model(sample=0, diagnostics={})
    counts, unlogged = slates.summary.counts, validation.unlogged
    return Facts(
        counts=counts
        | {
            "used_slates": counts["used_slates"] - unlogged,
            "unusable_propensities": counts["unusable_propensities"] + unlogged,
        },
        arms=slates.summary.arms,
        logging_arms=[arm for arm in slates.summary.arms if config.logging.covers(arm)],
        checks=[check for check in validation.checks if check.policy not in roster.failures],
        notes=[*slates.info.notes, *([CARRY_OVER] if config.logging.split else [])],
        inputs=slates.info.inputs,
        setup=roster.setup,
        policies={
            name: _policy(day, roster, name)
            for name in config.targets
            if name in roster.targets or name in roster.failures
        },
        metrics=list(config.metrics),
        diagnostics=model.diagnostics,
        fitted_on=model.sample,
        rate=validation.rate,
        slot_level=slates.layout.slot_level,
        dated=slates.info.dated,
        provisional=slates.is_provisional(day),
        whole_arms=slates.has_all_rewards,
        rewards=slates.summary.rewards,
    )
