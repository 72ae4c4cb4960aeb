"""Can the log speak for a policy? Missing mass, effective sample size and the weights' tail."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import TypedDict

import numpy as np

from ope_core.data.arrays import Array, divide
from ope_core.diagnostics.findings import Consequence, Finding, check_limits
from ope_core.diagnostics.hypothesis_tests import pareto_k
from ope_core.diagnostics.support_table import Limit, SupportTable
from ope_core.diagnostics.support_tally import WHOLE, tally_support
from ope_core.inference.tally import Tally

__all__ = ["Support", "SupportLimits", "summarise_support", "tally_support"]

PSEUDO_COUNT = 2  # the sample may have missed this many more weights as large as its largest
LIGHT = 5.0  # weights that all stay below this have no tail worth fitting


@dataclass(frozen=True, kw_only=True)
class SupportLimits:
    """Past a `max_` or `min_` limit a policy is unsupported; past a `warn_` limit it only warns.

    thin_slots: a small effective sample or a dominant weight makes a policy unsupported only when
        the positions that have it hold more than this share of all slots.
    rare_slots: the deepest positions are not judged while together they hold under this share of
        all slots.
    alpha: the chance that noise alone fails a test on the mean weight.
    """

    max_unsupported_mass: float = 0.05
    warn_unsupported_mass: float = 0.01
    min_effective_sample_size: float = 10.0
    warn_effective_sample_size: float = 100.0
    max_largest_weight: float = 0.5
    warn_largest_weight: float = 0.1
    warn_pareto_k: float = 0.7
    warn_mean_weight_error: float = 0.05
    thin_slots: float = 0.25
    rare_slots: float = 0.01
    alpha: float = 0.001

    def __post_init__(self) -> None:
        check_limits(self)


class AtPosition(TypedDict):
    position: int | None  # from 1; None for whole-slate weights
    slates: int
    mean_weight: float
    ess: float
    largest_share: float


@dataclass(frozen=True)
class Support:
    """One policy's findings, and a row for each position."""

    findings: tuple[Finding, ...]
    by_position: list[AtPosition]
    table: SupportTable = field(default_factory=SupportTable, compare=False, repr=False)

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why the policy is unsupported, if it is."""
        failed = (finding for finding in self.findings if not finding.passed)
        return tuple(finding.message for finding in failed if finding.consequence == "unsupported")

    @property
    def supported(self) -> bool:
        return not self.reasons


def summarise_support(
    tally: Tally, limits: SupportLimits = SupportLimits(), faults: Iterable[Finding] = ()
) -> Support:
    """Judge one policy from its `tally_support`, of one night or the sum of many.

    faults: what else counts against it, such as the log's `propensity_faults`.
    """
    if "slates" not in tally or not tally["slates"].any():
        message = (
            "No slate gives this policy an importance weight. Log propensities of the same kind "
            "as the policy's probabilities, or declare the logging policy."
        )
        return Support(
            (*faults, Finding("weighted_slates", 0.0, 1.0, None, "unsupported", message)), []
        )
    table = _Positions(tally, limits)
    findings = [
        *faults,
        _mean_weight(table, limits),
        *_missing_mass(table, limits),
        *_effective_sample_size(table, limits),
        *_largest_weight(table, limits),
        *_tail(tally, limits),
    ]
    return Support(tuple(findings), table.rows(), SupportTable(table.figures, table.limits))


class _Positions:
    """The tally's figures by position."""

    def __init__(self, tally: Tally, limits: SupportLimits) -> None:
        self.tally = tally
        self.whole = tally.axes["slates"] == (WHOLE,)
        self.chained = bool(tally.total("chained"))
        self.slates = tally.total("slates")
        from_here_down = self.slates[::-1].cumsum()[::-1] / self.slates.sum()
        self.judged = (self.slates > 0) & (from_here_down >= limits.rare_slots)
        self.z = -NormalDist().inv_cdf(limits.alpha / (2 * self.judged.sum()))
        self.mean = divide(tally.total("weight"), tally.total("base"))
        position = np.arange(1, len(self.slates) + 1) * (not self.whole)
        self.figures = {"position": position, "slates": self.slates.astype(np.int64)}
        self.limits: list[Limit] = []

    def ess(self, name: str) -> Array:
        """Kish's (Σ w)² / Σ w²."""
        return divide(self.tally.total(name), np.sqrt(self.tally.total(f"{name}_squared"))) ** 2

    def share(self, name: str) -> Array:
        return divide(self.tally.largest[name][0], self.tally.total(name))

    def ranked(self, badness: Array, excused: float = 0.0) -> Array:
        """The judged positions from the worst, less those that hold an `excused` share of slots."""
        judged = np.flatnonzero(self.judged)
        order = judged[np.argsort(-badness[judged], kind="stable")]
        slots = self.slates[order].cumsum()
        return order[np.argmax(slots > excused * slots[-1]) :]

    def limit(self, check: str, figure: str, side: str, values: Array | float, at: Array) -> None:
        """Note that a check holds a figure to these values at some positions.

        side: min or max, after `warn_` for the milder of two.
        """
        floor = side.endswith("min")
        held = np.full(len(self.slates), -np.inf if floor else np.inf)
        held[at] = values[at] if isinstance(values, np.ndarray) else values
        self.limits.append(Limit(check, figure, f"{side}_{figure}", floor, held))

    def at(self, position: int) -> str:
        return "over whole slates" if self.whole else f"at position {position + 1}"

    def ratio_bound(self, top: str, bottom: str, chained: bool) -> tuple[Array, Array]:
        """Σ top / Σ bottom, or its running product if `chained`, and an upper confidence bound.

        A sample mean of weights is usually below its expectation, and then its standard error is
        too small as well. So the bound adds PSEUDO_COUNT more of the sample's largest value.
        """
        total, base = self.tally.total(top), self.tally.total(bottom)
        mean = np.where(base > 0, divide(total, base), 1.0)
        largest = np.maximum(self.tally.largest[top][0], divide(base, self.slates))
        padded = total + PSEUDO_COUNT * largest
        errors = divide(self.tally[top] - mean * self.tally[bottom], padded)
        added = PSEUDO_COUNT * divide(largest, padded) ** 2
        log_upper = np.log(np.where(base > 0, divide(padded, base), 1.0))
        if chained:
            mean = np.cumprod(np.minimum(mean, 1e3))
            errors, added, log_upper = errors.cumsum(axis=1), added.cumsum(), log_upper.cumsum()
        spread = self.z * np.sqrt((errors**2).sum(axis=0) + added)
        return mean, np.exp(np.minimum(log_upper + spread, 600.0))

    def rows(self) -> list[AtPosition]:
        ess, share = self.ess("weight"), self.share("weight")
        return [
            {
                "position": None if self.whole else int(position) + 1,
                "slates": int(self.slates[position]),
                "mean_weight": float(self.mean[position]),
                "ess": float(ess[position]),
                "largest_share": float(share[position]),
            }
            for position in np.flatnonzero(self.slates)
        ]


def _mean_weight(table: _Positions, limits: SupportLimits) -> Finding:
    mean, upper = table.ratio_bound("weight", "base", chained=False)
    margin = limits.warn_mean_weight_error + np.maximum(upper - mean, 0.0)
    held = table.ranked(np.abs(mean - 1) / np.maximum(margin, 1e-12))
    worst, table.figures["mean_weight"] = held[0], mean
    table.limit("mean_weight", "mean_weight", "min", np.maximum(1 - margin, 0.0), held)
    table.limit("mean_weight", "mean_weight", "max", 1 + margin, held)
    message = (
        f"The mean weight {table.at(worst)} is {mean[worst]:.3g}, and should be 1. Below 1, the "
        "policy wants slates that the log lacks; above 1, the logged propensities are too small. "
        "Check them, and whether the logger explores what this policy shows."
    )
    low, high = max(1 - float(margin[worst]), 0.0), 1 + float(margin[worst])
    return Finding("mean_weight", float(mean[worst]), low, high, "warn", message)


def _missing_mass(table: _Positions, limits: SupportLimits) -> list[Finding]:
    tally, limit = table.tally, limits.max_unsupported_mass
    remedy = "Explore those items in the logging policy, or keep the policy to what it shows."

    lost = np.minimum(divide(tally.total("lost"), tally.total("above")), 1.0)
    if table.chained:
        lost = 1 - np.cumprod(1 - lost)
    held = table.ranked(lost)
    worst, table.figures["unsupported_mass"] = held[0], lost
    known, mild = float(lost[worst]), limits.warn_unsupported_mass
    table.limit("unsupported_mass", "unsupported_mass", "max", limit, held)
    table.limit("unsupported_mass_warning", "unsupported_mass", "warn_max", mild, held)
    message = (
        f"{known:.1%} of the policy's probability {table.at(worst)} lies on what the logger "
        f"could never show, so the log says nothing of it. {remedy}"
    )
    exact = Finding("unsupported_mass", known, None, limit, "unsupported", message)
    warning = Finding("unsupported_mass_warning", known, None, mild, "warn", message)

    covered, upper = table.ratio_bound("overlap_ratio", "overlap", table.chained)
    margin = np.maximum(upper - covered, 0.0)
    held = table.ranked(-upper if (upper < 1 - limit)[table.judged].any() else -covered)
    unseen, highs = np.maximum(1 - covered, 0.0), np.minimum(limit + margin, 1.0)
    worst, table.figures["unseen_mass"] = held[0], unseen
    estimate, high = float(unseen[worst]), float(highs[worst])
    message = (
        f"About {estimate:.0%} of the policy's probability {table.at(worst)} lies on what the log "
        "never or hardly ever shows. Either the logger does not explore it, or the logged "
        "propensities are too large, as when the server is greedier than it logs or conditional "
        f"propensities are declared marginal. {remedy}"
    )
    declared = not tally.total("undeclared")
    name = "unseen_mass" if declared else "unsupported_mass"
    table.limit(name, "unseen_mass", "max", highs, held)
    estimated = Finding(name, estimate, None, high, "unsupported", message)
    if declared:
        return [exact, warning, estimated]
    return [estimated if exact.passed else exact, warning]


def _effective_sample_size(table: _Positions, limits: SupportLimits) -> list[Finding]:
    # A short log is not a lack of support: no more is asked than half of what the logger has.
    ess, ceiling = table.ess("weight"), table.ess("base") / 2
    table.figures["effective_sample_size"] = ess

    def finding(name: str, limit: float, consequence: Consequence, excused: float) -> Finding:
        low = np.minimum(limit, ceiling)
        held = table.ranked(-divide(ess, low), excused)
        worst, side = held[0], "warn_min" if consequence == "warn" else "min"
        table.limit(name, "effective_sample_size", side, low, held)
        message = (
            f"The effective sample size {table.at(worst)} is {ess[worst]:,.1f}, from "
            f"{table.slates[worst]:,.0f} logged, so the estimate rests on few slates. Pool more "
            "nights, or bring the policy and the logger closer together."
        )
        return Finding(name, float(ess[worst]), float(low[worst]), None, consequence, message)

    thin = limits.thin_slots
    return [
        finding("effective_sample_size", limits.min_effective_sample_size, "unsupported", thin),
        finding("effective_sample_size_warning", limits.warn_effective_sample_size, "warn", 0),
    ]


def _largest_weight(table: _Positions, limits: SupportLimits) -> list[Finding]:
    share, floor = table.share("weight"), np.minimum(4 * table.share("base"), 1.0)
    table.figures["largest_weight"] = share

    def finding(name: str, limit: float, consequence: Consequence, excused: float) -> Finding:
        high = np.maximum(limit, floor)
        held = table.ranked(divide(share, high), excused)
        worst, side = held[0], "warn_max" if consequence == "warn" else "max"
        table.limit(name, "largest_weight", side, high, held)
        message = (
            f"One slate, with a weight of {table.tally.largest['weight'][0, worst]:,.5g}, holds "
            f"{share[worst]:.0%} of all weight {table.at(worst)}. Check its propensity, pool more "
            "nights, or put a floor under the logger's probabilities."
        )
        return Finding(name, float(share[worst]), None, float(high[worst]), consequence, message)

    thin = limits.thin_slots
    return [
        finding("largest_weight", limits.max_largest_weight, "unsupported", thin),
        finding("largest_weight_warning", limits.warn_largest_weight, "warn", 0),
    ]


def _tail(tally: Tally, limits: SupportLimits) -> list[Finding]:
    largest = tally.largest["tail"]
    k = pareto_k(largest, float(tally.total("positive"))) if largest[0] > LIGHT else None
    if k is None:
        return []
    message = (
        f"The weights' tail has Pareto shape {k:.2f}. Above {limits.warn_pareto_k:g}, far larger "
        "weights are yet to be seen and the intervals of unshrunk estimators are too narrow. "
        "Read `recommended`, and pool more nights."
    )
    return [Finding("pareto_k", k, None, limits.warn_pareto_k, "warn", message)]
