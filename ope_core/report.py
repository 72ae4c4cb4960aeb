"""From a tally, of one batch or of many nights, to estimates, intervals and a verdict."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ope_core.data.arrays import Array
from ope_core.diagnostics.support import Support
from ope_core.errors import InputError
from ope_core.estimators import ESTIMATORS, Formula, logged, selected, why_no_weights, why_omitted
from ope_core.estimators.recommended import behaviour, recommend
from ope_core.estimators.uncertainty import assess
from ope_core.inference.jackknife import Estimate, Jackknife
from ope_core.inference.sequential import ONCE, Look
from ope_core.inference.tally import Tally
from ope_core.inference.verdicts import Verdict, judge

__all__ = ["Estimate", "PolicyResult", "bootstrap", "bucket_influence", "on_policy", "report"]

# What the verdict rests on: the first of these that was asked for and is identified.
TRUSTED = ("recommended", "snrips", "rips", "cdr", "snips", "ips", "dr", "sniips", "iips")


@dataclass(frozen=True, eq=False, repr=False)
class PolicyResult(Mapping[str, Estimate]):
    """One policy's estimates on one metric, by estimator.

    omitted: estimator -> why the log or the policy does not identify it.
    choice: what `recommended` is, and why. behaviour: the tests of independence and cascade.
    variance_saved: the share of RIPS's variance that the Q model removes (of IIPS's, for `dr`).
    """

    estimates: Mapping[str, Estimate]
    omitted: Mapping[str, str]
    verdict: Verdict
    reasons: tuple[str, ...]
    choice: dict[str, Any]
    behaviour: dict[str, Any]
    variance_saved: float | None
    support: Support | None

    def __getitem__(self, estimator: str) -> Estimate:
        if estimator in self.omitted:
            raise KeyError(f"{estimator} is left out: {self.omitted[estimator]}")
        return self.estimates[estimator]

    def __iter__(self) -> Iterator[str]:
        return iter(self.estimates)

    def __len__(self) -> int:
        return len(self.estimates)

    def __repr__(self) -> str:
        rows = [
            f"{name:<12}{e.value:9.4g}  [{e.low:.4g}, {e.high:.4g}]  lift {e.lift:+.3g}"
            for name, e in self.items()
        ]
        return "\n".join([self.verdict, *rows])


def on_policy(tally: Tally) -> Estimate:
    """The mean reward of the slates behind a tally. Its lift, over itself, is 0."""
    jackknife = Jackknife(tally)
    step = jackknife.step(tally.total("square"))
    return jackknife.estimate(jackknife.uncertain(jackknife.logged, step, 0.0))


def report(
    tally: Tally,
    support: Support | None = None,
    comparisons: int = 1,
    *,
    estimators: Collection[str] | None = None,
    look: Look = ONCE,
) -> PolicyResult:
    """Everything that one (policy, metric) tally says, as one of `comparisons` candidates."""
    if not comparisons >= 1:
        raise InputError(f"comparisons must be at least 1, not {comparisons}")
    wanted, jackknife = selected(estimators), Jackknife(tally)
    found, omitted = {}, {}
    for name, estimator in ESTIMATORS.items():
        if name in wanted and (reason := why_omitted(estimator, tally)):
            omitted[name] = reason
        elif name in wanted:
            found[name] = assess(jackknife, estimator)

    skipped = behaviour.untested("`recommended` was not computed")
    choice: dict[str, Any] = {}
    tests = behaviour.summarise(skipped, skipped)
    if "recommended" in wanted and (recommendation := recommend(jackknife)):
        found["recommended"] = recommendation.uncertain
        choice, tests = recommendation.choice, recommendation.behaviour
    elif "recommended" in wanted:
        omitted["recommended"] = why_no_weights("marginal", tally) or "some slates were not scored"

    basis = next((found[name] for name in TRUSTED if name in found), None)
    verdict, reasons = judge(jackknife, basis, support, comparisons, look)
    saved = None
    for robust, plain in (("cdr", "rips"), ("dr", "iips")):
        if robust in found and plain in found and found[plain].value.se > 0:
            saved = 1 - (found[robust].value.se / found[plain].value.se) ** 2
    estimates = {name: jackknife.estimate(uncertain) for name, uncertain in found.items()}
    return PolicyResult(estimates, omitted, verdict, reasons, choice, tests, saved, support)


def bucket_influence(tally: Tally) -> dict[str, Array]:
    """(BUCKETS,) for each estimator and for "on_policy", the mean of the tally's own slates.

    The sampling variance of a difference of two estimates is about the sum of squared differences.
    An estimate's `se` may be larger than that: it also allows for the model and for unseen mass.
    """
    jackknife = Jackknife(tally)
    return {name: jackknife.influence(formula) for name, formula in _formulas(jackknife).items()}


def bootstrap(tally: Tally, draws: int, seed: int) -> dict[str, Array]:
    """(draws,) for each estimator and "on_policy", over resampled buckets, at one cap."""
    jackknife = Jackknife(tally)
    size = len(jackknife.used)
    counts = np.random.default_rng(seed).multinomial(size, np.full(size, 1 / size), draws)

    def resampled(name: str) -> Array:
        return counts @ tally[name][jackknife.used]

    return {name: formula(resampled) for name, formula in _formulas(jackknife).items()}


def _formulas(jackknife: Jackknife) -> dict[str, Formula]:
    tally = jackknife.tally
    formulas = {name: e.formula for name, e in ESTIMATORS.items() if not why_omitted(e, tally)}
    if recommendation := recommend(jackknife):
        formulas["recommended"] = recommendation.formula
    return formulas | {"on_policy": logged}
