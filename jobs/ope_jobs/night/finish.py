"""Publish the night's record. Until then, readers see the last finished one."""

from dataclasses import dataclass
from typing import Any

from ope_core.inference.tally import Tally
from ope_jobs.base.errors import InputError
from ope_jobs.base.redact import redact
from ope_jobs.night.slates import StoredSlates
from ope_jobs.policies.roster import Roster
from ope_jobs.store.nights import Folder, Night, Output, fingerprint
from ope_jobs.store.record import Record, metric_series
from ope_jobs.store.tallies import Key, dump_tallies, load_tallies


@dataclass(frozen=True)
class Outputs:
    """What the steps made. A blocked night has neither model nor estimates."""

    slates: StoredSlates
    validation: Output
    model: Output | None = None
    estimates: Output | None = None


def finish(night: Night, outputs: Outputs, roster: Roster, base: Record | None) -> Record:
    """`base` is the earlier record whose other policies are kept, when only some were run."""
    steps = [outputs.validation, outputs.model, outputs.estimates]
    info = _info(outputs, roster)
    digest = fingerprint([step and step.token for step in steps], info, base and base.output.token)

    def build(folder: Folder) -> dict[str, Any]:
        tallies = _read(outputs.validation, "tallies.zip") | _read(outputs.estimates, "tallies.zip")
        segments = _read(outputs.estimates, "segments.zip")
        tallies = {k: t for k, t in tallies.items() if _policy(k) not in roster.failures}
        segments = {k: t for k, t in segments.items() if _policy(k[2:]) not in roster.failures}
        if base:
            kept = base.policies.keys() - info["policies"].keys()
            tallies |= {k: t for k, t in base.tallies.items() if _policy(k) in kept}
            segments |= {k: t for k, t in base.segments.items() if _policy(k[2:]) in kept}
            info["checks"] += [check for check in base.checks if check["policy"] in kept]
            info["policies"] = base.policies | info["policies"]
        folder.write("tallies.zip", dump_tallies(tallies))
        folder.write("segments.zip", dump_tallies(segments))
        folder.write("expectations.json", outputs.validation.folder.read("expectations.json"))
        return info

    if base and (base.inputs, _series(base.metrics)) != (info["inputs"], _series(info["metrics"])):
        raise InputError(
            f"The night {night.day} was evaluated on other input or metrics, so one policy cannot "
            "be added to it. Run it without --policy."
        )
    output = night.publish("record", digest, build)
    return Record(night.day, output, **output.info)


def _series(metrics: dict[str, dict[str, Any]]) -> dict[str, str]:
    return {name: metric["series"] for name, metric in metrics.items()}


def _policy(key: Key) -> str | None:
    return key[1] if key[0] in ("policy", "support", "unscored") else None


def _read(output: Output | None, name: str) -> dict[Key, Tally]:
    return load_tallies(output.folder, name) if output else {}


def _info(outputs: Outputs, roster: Roster) -> dict[str, Any]:
    config, slates, validation = roster.config, outputs.slates, outputs.validation.info
    model = outputs.model.info if outputs.model else {"diagnostics": {}, "sample": 0}
    counts, unlogged = slates.summary.counts, validation["unlogged"]
    return {
        "counts": counts
        | {
            "used_slates": counts["used_slates"] - unlogged,
            "unusable_propensities": counts["unusable_propensities"] + unlogged,
        },
        "arms": slates.summary.arms,
        "logging_arms": [arm for arm in slates.summary.arms if config.logging.covers(arm)],
        "checks": [c for c in validation["checks"] if c["policy"] not in roster.failures],
        "notes": slates.output.info["notes"],
        "inputs": slates.output.info["inputs"],
        "config": redact(config.model_dump(mode="json", exclude_defaults=True, by_alias=True)),
        "policies": {
            name: {
                "series": roster.series(spec),
                "arm": spec.arm,
                "spec": redact(spec.model_dump(mode="json", exclude_defaults=True, by_alias=True)),
                "sources": roster.sources(spec),
                "failure": roster.failures.get(name),
            }
            for name, spec in config.targets.items()
            if name in roster.targets or name in roster.failures
        },
        "metrics": {
            name: {"series": metric_series(config, name), "tolerated_loss": metric.tolerated_loss}
            for name, metric in config.metrics.items()
        },
        "diagnostics": model["diagnostics"],
        "fitted_on": model["sample"],
        "rate": validation["rate"],
        "slot_level": slates.layout.slot_level,
        "dated": slates.output.info["dated"],
    }
