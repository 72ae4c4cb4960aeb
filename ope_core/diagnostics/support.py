"""Can the log speak for a policy? Missing mass, effective sample size and the weights' tail."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import NamedTuple, TypedDict

import numpy as np

from ope_core.data.arrays import Array, divide
from ope_core.diagnostics.findings import Consequence, Finding, check_limits
from ope_core.diagnostics.hypothesis_tests import pareto_k
from ope_core.diagnostics.support_tally import WHOLE, tally_support
from ope_core.inference.tally import Tally

__all__ = ["FIGURES", "Support", "SupportLimits", "summarise_support", "tally_support"]

PSEUDO_COUNT = 2  # the sample may have missed this many more weights as large as its largest
LIGHT_TAIL = 5.0  # weights that all stay below this have no tail worth fitting
FIGURES = (
    "position",  # from 1; 0 for whole-slate weights
    "slates",
    "mean_weight",
    "effective_sample_size",
    "largest_weight",  # as a share of all weight
    "unsupported_mass",  # on what the logger could never show
    "unseen_mass",  # on what the log never shows, as estimated from the weights
)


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


@dataclass(frozen=True, eq=False)
class Limit:
    """A check's bound on one of FIGURES, by position. It is infinite where that is not judged."""

    check: str
    consequence: Consequence
    figure: str
    is_floor: bool
    values: Array

    @property
    def name(self) -> str:
        """The milder of two limits is the one of a check that ends in `_warning`."""
        side = "min" if self.is_floor else "max"
        return f"warn_{side}_{self.figure}" if "_warning" in self.check else f"{side}_{self.figure}"


@dataclass(frozen=True)
class Support:
    """One policy's findings, which report the worst position, and the figures behind them."""

    findings: tuple[Finding, ...]
    by_position: list[AtPosition]
    figures: dict[str, Array] = field(default_factory=dict, compare=False, repr=False)
    limits: list[Limit] = field(default_factory=list, compare=False, repr=False)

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
        *_longer_lists(tally, limits),
    ]
    return Support(tuple(findings), table.rows(), table.figures, table.limits)


class _Rule(NamedTuple):
    check: str
    consequence: Consequence
    figure: str
    low: Array | float | None = None
    high: Array | float | None = None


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
        self.figures: dict[str, Array] = dict.fromkeys(FIGURES, np.zeros(len(self.slates), int))
        if not self.whole:
            self.figures["position"] = np.arange(1, len(self.slates) + 1)
        self.figures["slates"] = self.slates.astype(np.int64)
        self.limits: list[Limit] = []

    def ess(self, name: str) -> Array:
        """Kish's (Σ w)² / Σ w²."""
        return divide(self.tally.total(name), np.sqrt(self.tally.total(f"{name}_squared"))) ** 2

    def share(self, name: str) -> Array:
        return divide(self.tally.largest[name][0], self.tally.total(name))

    def ranked(self, badness: Array, excused: float = 0.0) -> Array:
        """The judged positions, worst first, without the worst `excused` share of all slots."""
        judged = np.flatnonzero(self.judged)
        order = judged[np.argsort(-badness[judged], kind="stable")]
        slots = self.slates[order].cumsum()
        return order[np.argmax(slots > excused * slots[-1]) :]

    def judge(self, rule: _Rule, held: Array, message: str) -> Finding:
        """Hold a figure to its bounds at the `held` positions, of which the first is the worst."""

        def limit(bound: Array | float | None, is_floor: bool) -> float | None:
            if bound is None:
                return None
            values = np.full(len(self.slates), -np.inf if is_floor else np.inf)
            values[held] = np.broadcast_to(bound, values.shape)[held]
            self.limits.append(Limit(rule.check, rule.consequence, rule.figure, is_floor, values))
            return float(values[held[0]])

        observed = float(self.figures[rule.figure][held[0]])
        low, high = limit(rule.low, is_floor=True), limit(rule.high, is_floor=False)
        return Finding(rule.check, observed, low, high, rule.consequence, message)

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
        return [
            {
                "position": None if self.whole else int(position) + 1,
                "slates": int(self.slates[position]),
                "mean_weight": float(self.figures["mean_weight"][position]),
                "ess": float(self.figures["effective_sample_size"][position]),
                "largest_share": float(self.figures["largest_weight"][position]),
            }
            for position in np.flatnonzero(self.slates)
        ]


def _mean_weight(table: _Positions, limits: SupportLimits) -> Finding:
    mean, upper = table.ratio_bound("weight", "base", chained=False)
    margin = limits.warn_mean_weight_error + np.maximum(upper - mean, 0.0)
    held = table.ranked(np.abs(mean - 1) / np.maximum(margin, 1e-12))
    worst, table.figures["mean_weight"] = held[0], mean
    message = (
        f"The mean weight {table.at(worst)} is {mean[worst]:.3g}, and should be 1. Below 1, the "
        "policy wants slates that the log lacks; above 1, the logged propensities are too small. "
        "Check them, and whether the logger explores what this policy shows."
    )
    rule = _Rule("mean_weight", "warn", "mean_weight", np.maximum(1 - margin, 0.0), 1 + margin)
    return table.judge(rule, held, message)


def _missing_mass(table: _Positions, limits: SupportLimits) -> list[Finding]:
    tally, limit = table.tally, limits.max_unsupported_mass
    remedy = "Explore those items in the logging policy, or keep the policy to what it shows."

    lost = np.minimum(divide(tally.total("lost"), tally.total("above")), 1.0)
    if table.chained:
        lost = 1 - np.cumprod(1 - lost)
    held = table.ranked(lost)
    worst, table.figures["unsupported_mass"] = held[0], lost
    message = (
        f"{lost[worst]:.1%} of the policy's probability {table.at(worst)} lies on what the logger "
        f"could never show, so the log says nothing of it. {remedy}"
    )
    rule = _Rule("unsupported_mass", "unsupported", "unsupported_mass", high=limit)
    mild = _Rule(f"{rule.check}_warning", "warn", rule.figure, high=limits.warn_unsupported_mass)
    exact, warning = table.judge(rule, held, message), table.judge(mild, held, message)

    covered, upper = table.ratio_bound("overlap_ratio", "overlap", table.chained)
    margin = np.maximum(upper - covered, 0.0)
    held = table.ranked(-upper if (upper < 1 - limit)[table.judged].any() else -covered)
    unseen, highs = np.maximum(1 - covered, 0.0), np.minimum(limit + margin, 1.0)
    worst, table.figures["unseen_mass"] = held[0], unseen
    message = (
        f"About {unseen[worst]:.0%} of the policy's probability {table.at(worst)} lies on what the "
        "log never or hardly ever shows. Either the logger does not explore it, or the logged "
        "propensities are too large, as when the server is greedier than it logs or conditional "
        f"propensities are declared marginal. {remedy}"
    )
    declared = not tally.total("undeclared")
    name = "unseen_mass" if declared else "unsupported_mass"
    estimated = table.judge(_Rule(name, "unsupported", "unseen_mass", high=highs), held, message)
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
        worst = held[0]
        message = (
            f"The effective sample size {table.at(worst)} is {ess[worst]:,.1f}, from "
            f"{table.slates[worst]:,.0f} logged, so the estimate rests on few slates. Pool more "
            "nights, or bring the policy and the logger closer together."
        )
        return table.judge(_Rule(name, consequence, "effective_sample_size", low), held, message)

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
        worst = held[0]
        message = (
            f"One slate, with a weight of {table.tally.largest['weight'][0, worst]:,.5g}, holds "
            f"{share[worst]:.0%} of all weight {table.at(worst)}. Check its propensity, pool more "
            "nights, or put a floor under the logger's probabilities."
        )
        return table.judge(_Rule(name, consequence, "largest_weight", high=high), held, message)

    thin = limits.thin_slots
    return [
        finding("largest_weight", limits.max_largest_weight, "unsupported", thin),
        finding("largest_weight_warning", limits.warn_largest_weight, "warn", 0),
    ]


def _longer_lists(tally: Tally, limits: SupportLimits) -> list[Finding]:
    if "wanted" not in tally:
        return []
    wanted, longest = tally.total("wanted"), np.count_nonzero(tally.total("filled"))
    share = float(divide(wanted[longest:].sum(), wanted.sum()))
    message = (
        f"{share:.1%} of the policy's slots lie below position {longest}, where the log has no "
        "item. Log its list as it would be shown, cut to the page, or serve it."
    )
    return [Finding("longer_lists", share, None, limits.rare_slots, "unsupported", message)]


def _tail(tally: Tally, limits: SupportLimits) -> list[Finding]:
    largest = tally.largest["tail"]
    k = pareto_k(largest, float(tally.total("positive"))) if largest[0] > LIGHT_TAIL else None
    if k is None:
        return []
    message = (
        f"The weights' tail has Pareto shape {k:.2f}. Above {limits.warn_pareto_k:g}, far larger "
        "weights are yet to be seen and the intervals of unshrunk estimators are too narrow. "
        "Read `recommended`, and pool more nights."
    )
    return [Finding("pareto_k", k, None, limits.warn_pareto_k, "warn", message)]
