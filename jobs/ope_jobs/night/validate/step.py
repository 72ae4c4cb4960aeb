"""The validate step."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

from pyspark.sql import functions as F

from ope_core.diagnostics.calibration import judge_propensities
from ope_core.diagnostics.findings import Finding
from ope_core.diagnostics.support import Support, summarise_support
from ope_core.inference.tally import Tally, Unavailable
from ope_core.report import on_policy
from ope_jobs.base import limits
from ope_jobs.base.errors import InputError
from ope_jobs.config import Config
from ope_jobs.night.prepared import LOGGER, Preparer
from ope_jobs.night.slates import StoredSlates
from ope_jobs.night.totals import Totals
from ope_jobs.night.validate.gate import Gate
from ope_jobs.night.validate.rows import row_findings
from ope_jobs.night.validate.sanity import Norms, arm_findings, sanity_findings
from ope_jobs.night.validate.scan import Scan
from ope_jobs.policies.roster import Roster
from ope_jobs.store.checks import Check
from ope_jobs.store.nights import Folder, Night, Output, fingerprint
from ope_jobs.store.tallies import dump_tallies


@dataclass(frozen=True)
class Validation:
    output: Output
    checks: list[Check]
    failures: dict[str, str]
    """Why a policy could not be evaluated, by its name."""
    rate: float
    unlogged: int
    """Slates that the declared logging policy cannot account for."""
    segments: list[str]


def validate(night: Night, slates: StoredSlates, roster: Roster) -> Validation:
    config = slates.config
    arms = [spec.arm_on(night.day) for spec in roster.targets.values()]
    columns = (config.context, config.features, config.segments)
    settings = (config.gate, config.metrics, config.primary_metric, columns, arms)
    digest = fingerprint(slates.output.token, roster.digest, roster.failures, settings)

    def build(folder: Folder) -> object:
        norms, gate = Norms.before(config, night.day), Gate(slates, f"{config.name} {night.day}")
        scan = Scan(Preparer(slates.shape, roster.targets, roster.resources))
        totals = slates.total(slates.measurable, scan)
        if LOGGER in totals.failures:
            raise InputError(f"{LOGGER} cannot be evaluated: {totals.failures[LOGGER]}")
        failures = totals.failures | _never_scored(totals, roster)
        survivors = roster.without(failures)
        rate, rate_se = _rate(totals, slates)
        segments = _segment_sizes(slates)
        supports = _supports(totals, survivors)
        of_log = [
            *row_findings(slates, _count(totals, "unlogged")),
            *sanity_findings(slates, norms, rate, rate_se),
            *_propensity_findings(totals, survivors),
            *(_segment_finding(name, size) for name, size in segments.items()),
        ]
        findings = [
            *((None, f) for f in of_log),
            *_policy_findings(totals, slates, survivors, supports, night.day),
        ]
        checks = gate.judge(findings, supports, _count(totals, "unlogged"), folder)
        folder.write("tallies.zip", dump_tallies(totals.tallies))
        return {
            "checks": checks,
            "failures": failures,
            "norms": fingerprint(norms),
            "rate": rate,
            "unlogged": _count(totals, "unlogged"),
            "segments": [name for name, size in segments.items() if size <= limits.SEGMENT_VALUES],
        }

    output = night.publish("validation", digest, build)
    checks = [Check(**check) for check in output.info["checks"]]
    rest = (output.info[key] for key in ("failures", "rate", "unlogged", "segments"))
    return Validation(output, checks, *rest)


def has_old_norms(validation: Output, config: Config, day: date) -> bool:
    """Kept out of the digest, or a backfill beside this night would redo it at every step."""
    return validation.info.get("norms") != fingerprint(Norms.before(config, day))


def _count(totals: Totals, *key: str) -> int:
    return int(totals.tallies[key].total("slates")) if key in totals.tallies else 0


def _never_scored(totals: Totals, roster: Roster) -> dict[str, str]:
    return {
        name: "No slate has scores for all of its candidates. Fill the policy's column."
        for name in roster.targets.keys() - totals.failures.keys()
        if _count(totals, "unscored", name) and ("support", name) not in totals.tallies
    }


def _rate(totals: Totals, slates: StoredSlates) -> tuple[float, float]:
    """The logging arms' value on the primary metric, and its standard error."""
    config = slates.config
    keys = [("arm", arm, config.primary_metric) for arm in slates.summary.arms]
    found = [totals.tallies[k] for k in keys if k in totals.tallies and config.logging.covers(k[1])]
    if not found:
        return 0.0, 0.0
    try:
        estimate = on_policy(sum(found, Tally()))
    except Unavailable:  # a ratio with nothing to divide by
        return 0.0, 0.0
    return estimate.value, estimate.se


def _propensity_findings(totals: Totals, roster: Roster) -> list[Finding]:
    keys = {name: ("support", name) for name in roster.targets}
    supports = {name: totals.tallies[key] for name, key in keys.items() if key in totals.tallies}
    tally = totals.tallies.get(("propensities",), Tally())
    return judge_propensities(tally, supports, roster.config.gate.limits()[1])


def _supports(totals: Totals, roster: Roster) -> dict[str, Support]:
    tallies = {name: totals.tallies.get(("support", name)) for name in roster.targets}
    limits = roster.config.gate.limits()[0]
    return {name: summarise_support(tally, limits) for name, tally in tallies.items() if tally}


def _policy_findings(
    totals: Totals, slates: StoredSlates, roster: Roster, supports: dict[str, Support], day: date
) -> Iterator[tuple[str, Finding]]:
    config = slates.config
    size = max(slates.summary.slates(config, "used"), 1)
    for name, spec in roster.targets.items():
        if name in supports:
            yield from ((name, finding) for finding in supports[name].findings)
        unscored = _count(totals, "unscored", name)
        message = (
            f"{unscored:,} of {size:,} slates lack this policy's scores or probabilities and were "
            "left out of its estimate. Fill them for every candidate; -inf means never show."
        )
        limit = config.gate.missing_scores
        yield name, Finding("missing_scores", unscored / size, None, limit, "unsupported", message)
        if 0 < unscored <= limit * size:
            yield name, Finding("missing_scores_warning", unscored / size, None, 0, "warn", message)
        if arm := spec.arm_on(day):
            yield from ((name, finding) for finding in arm_findings(slates, arm))


def _segment_sizes(slates: StoredSlates) -> dict[str, int]:
    names = slates.config.segments
    if not names:
        return {}
    sizes = (F.count_distinct(slates.layout.stored("segment", name)) for name in names)
    return dict(zip(names, slates.logged(slates.used).agg(*sizes).collect()[0], strict=True))


def _segment_finding(name: str, size: int) -> Finding:
    message = f"Segment {name!r} has {size:,} values, so it was skipped. Group them into fewer."
    return Finding(f"segment_values[{name}]", size, None, limits.SEGMENT_VALUES, "warn", message)
