"""From a tally, of one batch or of many nights, to estimates, intervals and a verdict."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ope_core.data.arrays import Array
from ope_core.diagnostics.support import Support
from ope_core.errors import InputError
from ope_core.estimators import selected
from ope_core.estimators.base import Fit
from ope_core.estimators.recommended import Recommendation
from ope_core.estimators.recommended.behaviour import Behaviour, untested
from ope_core.estimators.recommended.capped import Choice
from ope_core.inference.jackknife import Estimate, Formula, Jackknife, logged
from ope_core.inference.sequential import ONCE, Look
from ope_core.inference.tally import Tally, Unavailable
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
    choice: Choice
    behaviour: Behaviour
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
    jackknife = Jackknife(tally)
    fits, omitted = _fits(jackknife, estimators)
    found = {name: fit.uncertain for name, fit in fits.items()}
    choice, tests = Choice(), untested("`recommended` was not computed")
    if isinstance(recommended := fits.get("recommended"), Recommendation):
        choice, tests = recommended.choice, recommended.behaviour

    basis = next((found[name] for name in TRUSTED if name in found), None)
    unsupported = support.reasons if support else ()
    verdict, reasons = judge(jackknife, basis, unsupported, comparisons, look)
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


def _fits(
    jackknife: Jackknife, estimators: Collection[str] | None = None
) -> tuple[dict[str, Fit], dict[str, str]]:
    """The estimators that the tally identifies, and why each of the others is left out."""
    fits, omitted = {}, {}
    for name, estimator in selected(estimators).items():
        try:
            fits[name] = estimator.fit(jackknife)
        except Unavailable as error:
            omitted[name] = error.args[0]
    return fits, omitted


def _formulas(jackknife: Jackknife) -> dict[str, Formula]:
    return {name: fit.formula for name, fit in _fits(jackknife)[0].items()} | {"on_policy": logged}
