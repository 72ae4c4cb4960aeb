"""The validate step: tally the log and the policies' weights, and let the gate judge them."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from ope_core.diagnostics.calibration import judge_propensities
from ope_core.diagnostics.findings import Finding
from ope_core.diagnostics.support import Support, summarise_support
from ope_core.inference.tally import Tally, Unavailable
from ope_core.report import on_policy
from ope_jobs.night.prepared import survivors
from ope_jobs.night.reuse import ByPolicy, Work
from ope_jobs.night.slates import StoredSlates
from ope_jobs.night.validate.data_docs import data_docs
from ope_jobs.night.validate.inspection import inspect_log
from ope_jobs.night.validate.own import OwnExpectations
from ope_jobs.night.validate.sanity import Norms, arm_findings, sanity_findings
from ope_jobs.night.validate.scan import scan, slate_count
from ope_jobs.night.validate.suite import Suites
from ope_jobs.night.validate.support import judge_support, support_table
from ope_jobs.store.checks import DATA_DOCS, EXPECTATIONS, Check, as_check
from ope_jobs.store.nights import Folder, Output, fingerprint
from ope_jobs.store.tallies import Tallies, dump_tallies


@dataclass(frozen=True, kw_only=True)
class Validation(ByPolicy):
    """The manifest of a night's validation."""

    checks: list[Check]
    rate: float
    """The logging arms' value on the primary metric."""
    unlogged: int
    """Slates that the declared logging policy cannot account for."""
    segments: list[str]
    """Those with few enough values to be estimated."""
    with_gaps: list[str] = field(default_factory=list)
    """The policies that lack scores for some slates."""
    norms: Norms | None = None
    """What the night was compared with."""


def validate(work: Work) -> Output[Validation]:
    night, config = work.night, work.slates.config
    arms = {name: spec.arm_on(night.day) for name, spec in work.roster.targets.items()}
    digest = fingerprint(work.digests(), work.roster.failures, config.gate, arms)
    publish = partial(night.publish, "validation", digest, partial(_validate, work))
    output = publish(again=work.must_retry("validation")).typed(Validation)
    # In the digest, the norms would make every later step validate again while a backfill runs.
    if work.retry and output.info.norms != Norms.before(config, night.day):
        return publish(again=True).typed(Validation)
    return output


def _validate(work: Work, folder: Folder) -> Validation:
    slates, config, day = work.slates, work.slates.config, work.night.day
    suites, own = Suites(), OwnExpectations(slates)
    totals = scan(work)
    tallies, roster = totals.tallies, survivors(work.roster, totals)
    folder.write("tallies.zip", dump_tallies(tallies))
    unlogged = slate_count(tallies, "unlogged")
    inspection = inspect_log(work, tallies, suites, own, folder)

    support_limits, propensity_limits = config.gate.limits()
    weights = {name: w for name in roster.targets if (w := tallies.get(("support", name)))}
    supports = {name: summarise_support(w, support_limits) for name, w in weights.items()}
    norms, (rate, rate_se) = Norms.before(config, day), _rate(tallies, slates)
    of_log = [
        *inspection.findings,
        *sanity_findings(slates, norms, rate, rate_se),
        *judge_propensities(tallies.get(("propensities",), Tally()), weights, propensity_limits),
    ]
    findings: list[tuple[str | None, Finding]] = [(None, finding) for finding in of_log]
    for name in roster.targets:
        findings += ((name, f) for f in _policy_findings(work, name, tallies, supports.get(name)))

    table = support_table(supports)
    passed = judge_support(suites, supports, table)
    passed |= suites.judge(
        [(policy, f) for policy, f in findings if (policy, f.name) not in passed]
    )
    checks = [as_check(f, policy, passed[policy, f.name]) for policy, f in findings]
    checks = inspection.checks + checks + own.check_support(suites, table)
    results = json.dumps(inspection.results | suites.results, indent=1)
    folder.write(EXPECTATIONS, results.encode())
    page = data_docs(f"{config.name} {day}", json.loads(results), checks, inspection.faults, table)
    folder.write(DATA_DOCS, page.encode(errors="replace"))
    return Validation(
        digests=work.digests(without=totals.failures),
        failures=totals.failures,
        checks=checks,
        rate=rate,
        unlogged=unlogged,
        segments=inspection.segments,
        with_gaps=[name for name in roster.targets if slate_count(tallies, "unscored", name)],
        norms=norms,
    )


def _rate(tallies: Tallies, slates: StoredSlates) -> tuple[float, float]:
    """The logging arms' value on the primary metric, and its standard error."""
    config = slates.config
    keys = [("arm", arm, config.primary_metric) for arm in slates.summary.arms]
    found = [tallies[key] for key in keys if key in tallies and config.logging.covers(key[1])]
    if not found:
        return 0.0, 0.0
    try:
        estimate = on_policy(sum(found, Tally()))
    except Unavailable:  # a ratio with nothing to divide by
        return 0.0, 0.0
    return estimate.value, estimate.se


def _policy_findings(
    work: Work, name: str, tallies: Tallies, support: Support | None
) -> Iterator[Finding]:
    slates, config = work.slates, work.slates.config
    if support:
        yield from support.findings
    unscored = slate_count(tallies, "unscored", name)
    size, limit = max(slates.summary.slates(config, "used"), 1), config.gate.missing_scores
    message = (
        f"{unscored:,} of {size:,} slates lack this policy's scores or probabilities and were "
        "left out of its estimate. Fill them for every candidate; -inf means never show."
    )
    if (spec := work.roster.targets[name]).ranker:
        message = (
            f"{unscored:,} of {size:,} slates lack {spec.needs}, and were left out of its "
            "estimate. Log it for every request, and as [] where it is empty."
        )
    yield Finding("missing_scores", unscored / size, None, limit, "unsupported", message)
    if 0 < unscored <= limit * size:
        yield Finding("missing_scores_warning", unscored / size, None, 0, "warn", message)
    if arm := spec.arm_on(work.night.day):
        yield from arm_findings(slates, arm)
