"""Are the logged propensities true?"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ope_core.data.arrays import Array, divide
from ope_core.diagnostics.calibration_tally import tally_propensities
from ope_core.diagnostics.findings import Finding, check_limits
from ope_core.diagnostics.hypothesis_tests import (
    bucket_caps,
    log_evidence_above,
    log_mean_exp,
    sign_limit,
    sign_score,
)
from ope_core.diagnostics.lengths import Ratio, judge_lengths
from ope_core.inference.tally import Tally
from ope_core.policies.weights import KINDS

__all__ = ["PropensityLimits", "judge_propensities", "propensity_faults", "tally_propensities"]

PATTERN_SHARE = 0.98  # the share of slates that must fit a pattern before it is named as the cause
REFERENCES = {"uniform": "a uniform policy", "likeliest": "the logger's likeliest item"}
PROBES = {
    "favourite": "its favourite items",
    "above mean": "the items it likes",
    "below mean": "the items it avoids",
}
WRONG_KIND = {
    "whole-slate": "one whole-slate probability is repeated on every slot",
    "prefix": "the values are prefix propensities, the running product down the slate",
    "marginal": "the values are marginal (item-position) propensities",
    "conditional": "the values are conditional propensities",
}


@dataclass(frozen=True)
class PropensityLimits:
    """When the propensities block a night.

    alpha: the most that noise alone blocks a night with true propensities. The test of
        the slates' lengths, where they vary, may add half as much again.
    mean_weight_tolerance: how far above 1 a slot's mean weight may be, however large the log.
    shown_tolerance: the same for the gap in mean log probability between what was shown and what
        the declared logger would show.
    max_mismatch: the share of slates whose propensities may differ from the declared logger's.
    warn_exploration: the least mean of 1 - propensity that draws no warning.
    """

    alpha: float = 0.002
    mean_weight_tolerance: float = 0.02
    shown_tolerance: float = 0.01
    max_mismatch: float = 0.01
    warn_exploration: float = 0.02

    def __post_init__(self) -> None:
        check_limits(self)


def judge_propensities(
    tally: Tally,
    supports: Mapping[str, Tally],
    limits: PropensityLimits = PropensityLimits(),
) -> list[Finding]:
    """Judge the log from its `tally_propensities` and each policy's `tally_support`."""
    if "rows" not in tally or not tally["rows"].any():
        return []
    # Each test holds a sum against its own base, so one that few nights have still counts.
    tally = tally.with_partial_sums()
    supports = {name: support.with_partial_sums() for name, support in supports.items()}
    ratios = [ratio for ratio in _ratios(tally, supports) if ratio.name in ratio.tally]
    return [
        *_against_declared(tally, limits),
        *_against_shown(tally, limits),
        *_by_mean_weight(tally, ratios, limits),
        *judge_lengths(tally["rows"], ratios, limits.alpha / 2),
        *_by_pattern(tally),
        *_exploration(tally, limits),
    ]


def propensity_faults(
    propensities: Tally, supports: Mapping[str, Tally], limits: PropensityLimits, *, pooled: bool
) -> tuple[Finding, ...]:
    """What would block a night, as findings that leave no policy supported.

    Propensities that no single night could convict may still fail when nights are `pooled`.
    """
    prefix = "Over all these nights: " if pooled else ""
    return tuple(
        replace(finding, consequence="unsupported", message=prefix + finding.message)
        for finding in judge_propensities(propensities, supports, limits)
        if finding.consequence == "block" and not finding.passed
    )


def _against_declared(tally: Tally, limits: PropensityLimits) -> Iterator[Finding]:
    if "compared" not in tally:
        return
    mismatched = tally.total("mismatched")
    share = float(mismatched / tally.total("compared"))
    like = {kind: tally.total(f"like/{kind}") for kind in WRONG_KIND if f"like/{kind}" in tally}
    if like and max(like.values()) >= PATTERN_SHARE * mismatched:
        cause = _wrong_kind(max(like, key=like.__getitem__))
    else:
        cause = (
            "Likely causes: the declared kind, temperature, epsilon, score or `repeats` is not "
            "the server's; a re-ranker moved items after sampling; a pinned slot is not declared; "
            "or the candidates are not those the server had. Correct the declaration or the log."
        )
    message = (
        f"In {share:.1%} of slates the propensities are not those that the declared logging "
        f"policy gives to the shown items. {cause}"
    )
    yield Finding("propensities_match_logger", share, None, limits.max_mismatch, "block", message)


def _against_shown(tally: Tally, limits: PropensityLimits) -> Iterator[Finding]:
    if "redraw" not in tally:
        return
    caps = bucket_caps(tally["rows"])
    gaps, base = (_with_total(caps * tally[name]) for name in ("redraw", "redraw_base"))
    scores = sign_score(gaps, limits.shown_tolerance * base.sum(axis=0))
    means = divide(gaps.sum(axis=0), base.sum(axis=0))
    worst = int(scores.argmax())
    clear = np.sign(means[:-1][scores[:-1] > 2])
    if len(set(clear)) > 1:
        cause = "a re-ranker that moves items after sampling; or else a wrong temperature"
    elif means[worst] > 0:
        cause = (
            "a lower temperature or less exploration than was logged; or else a re-ranker after "
            "sampling"
        )
    else:
        cause = (
            "a higher temperature or other scores than were logged; or else a re-ranker after "
            "sampling"
        )
    message = (
        f"The propensities contradict what was shown. The items shown {_at(worst, len(scores))} "
        f"are {np.exp(means[worst]):.2f} times as probable as those that the declared logging "
        f"policy would draw. Likely cause: the server has {cause}. Log the probabilities with "
        "which the final slate was really drawn."
    )
    limit = sign_limit(limits.alpha / 2 / len(scores))
    yield Finding("propensities_match_shown", float(scores[worst]), None, limit, "block", message)


def _by_mean_weight(
    tally: Tally, ratios: list[Ratio], limits: PropensityLimits
) -> Iterator[Finding]:
    """No policy's mean ratio can exceed 1 at any slot. Missing support can only lower it."""
    caps = bucket_caps(tally["rows"])
    labels: list[str] = []
    evidence, means = [], []
    for ratio in ratios:
        sums, bases, names = ratio.tally[ratio.name], ratio.tally[ratio.base], ratio.of
        if isinstance(names, str):
            sums, bases = _with_total(sums), _with_total(bases)
            names = [f"{names} {_at(at, sums.shape[1])}" for at in range(sums.shape[1])]
        used = np.flatnonzero(bases.any(axis=0))
        sums, bases = caps * sums[:, used], caps * bases[:, used]
        labels += [names[column] for column in used]
        evidence += list(log_evidence_above(sums, (1 + limits.mean_weight_tolerance) * bases))
        means += list(sums.sum(axis=0) / bases.sum(axis=0))
    if not labels:
        return
    worst = int(np.argmax(evidence))
    kind = _pattern(tally)
    cause = (
        _wrong_kind(kind)
        if kind
        else "Likely causes: the server used another temperature or epsilon than it logged; a "
        "re-ranker moved items after sampling; the propensities are of another kind than "
        "declared (marginal, not conditional), or rounded too coarsely; or the candidates' rows "
        "depend on what was shown. Log the probabilities with which the final slate was drawn."
    )
    message = (
        f"The propensities contradict what was shown. The mean weight of {labels[worst]} is "
        f"{means[worst]:.3g}, and true propensities keep it at or below 1. {cause}"
    )
    observed = max(float(log_mean_exp(np.array(evidence)) / np.log(10)), 0.0)
    limit = float(np.log10(2 / limits.alpha))
    yield Finding("propensities_mean_weight", observed, None, limit, "block", message)


def _ratios(tally: Tally, supports: Mapping[str, Tally]) -> Iterator[Ratio]:
    """Those of made-up targets and of the policies, as far as the log has them."""
    for kind, name in product(KINDS, REFERENCES):
        yield Ratio(tally, f"{kind}/{name}", f"{kind}/base", REFERENCES[name])
    for name in filter(lambda name: name.startswith("probe/"), tally.sums):
        j = name.removeprefix("probe/")
        labels = [f"items {side} in feature {j}" for side in tally.labels(name)]
        yield Ratio(tally, name, f"probe_base/{j}", labels)
    for name, support in supports.items():
        yield Ratio(support, "overlap_ratio", "overlap", f"policy {name}")
        if "probe" in support:
            labels = [f"policy {name} on {PROBES[probe]}" for probe in support.labels("probe")]
            yield Ratio(support, "probe", "probe_base", labels)


def _by_pattern(tally: Tally) -> Iterator[Finding]:
    """Warns of a wrong kind of propensity even in a log too short for the mean weight to block."""
    kind = _pattern(tally)
    if kind and "conditional/uniform" in tally:
        later = [tally.total(f"conditional/{name}")[1:].sum() for name in ("uniform", "base")]
        mean = float(divide(*later))
        message = (
            f"Below position 1 a uniform policy's mean weight is {mean:.3g}, not 1, and the "
            f"propensities never rise down a slate. {_wrong_kind(kind)}"
        )
        yield Finding("propensity_pattern", mean, None, 1.5, "warn", message)


def _exploration(tally: Tally, limits: PropensityLimits) -> Iterator[Finding]:
    if "slots" in tally and tally["slots"].any():
        share = float(tally.total("explored") / tally.total("slots"))
        message = (
            f"The logger would have shown something else only {share:.1%} of the time, so the log "
            "can judge only policies that show what it showed. Add exploration, and if the "
            "propensities were set to 1 for want of real ones, log the real ones."
        )
        yield Finding("exploration", share, limits.warn_exploration, None, "warn", message)


def _pattern(tally: Tally) -> str | None:
    """The other kind of propensity that the conditional ones look like, if any."""
    if "long" not in tally or not tally["long"].any():
        return None
    for kind, shape in (("whole-slate", "constant"), ("prefix", "falling")):
        if tally.total(shape) >= PATTERN_SHARE * tally.total("long"):
            return kind
    return None


def _wrong_kind(kind: str) -> str:
    return f"Likely cause: {WRONG_KIND[kind]}. Declare the propensities as the kind that they are."


def _with_total(sums: Array) -> Array:
    """A last column for all positions together."""
    return np.hstack([sums, sums.sum(axis=1, keepdims=True)]) if sums.shape[1] > 1 else sums


def _at(column: int, columns: int) -> str:
    return "over all slots" if column == columns - 1 else f"at position {column + 1}"
