"""Tests of what users are assumed to do: independence, a cascade, or neither.

A test that passes has only failed to find a fault that matters to this policy.
"""

from math import erfc
from typing import NotRequired, TypedDict

import numpy as np

from ope_core.data.arrays import divide, dot
from ope_core.estimators.batch import Batch
from ope_core.estimators.iips import SNIIPS
from ope_core.estimators.recommended.capped import Chosen, noise_of, trend
from ope_core.inference.jackknife import Jackknife, mean
from ope_core.inference.tally import Terms, Unavailable

TEST_CAP = 4.0  # on w_1:l in the test of the cascade assumption, which any cap leaves valid
SIGNIFICANCE = 0.01
MISFIT = 1.5  # z of the residuals' trend; a model that sees the scores fits it nearly away


class Test(TypedDict, total=False):
    """A z test; or, where `rejected` is None, the reason why there was none."""

    rejected: bool | None
    reason: str
    difference: float
    se: float
    z: float
    p_value: float
    by_model: bool


class Behaviour(TypedDict):
    assumption: str
    summary: str
    cascade: Test
    independence: Test
    additivity: NotRequired[Test]  # for a reward of the whole slate


def sums(batch: Batch) -> Terms:
    """Under a cascade each later ratio has mean 1, whatever the reward above it."""
    w, q, whole = batch.weights, batch.model, batch.whole_model
    if w.prefix is None or w.ratios is None or q is None or whole is None:
        return {}
    below = (w.ratios - 1)[:, :0:-1].cumsum(axis=1)[:, ::-1]
    contrast = (batch.alpha * np.minimum(w.prefix, TEST_CAP))[:, :-1] * below
    residuals = batch.rewards - q.shown
    return {
        "below/score": dot(contrast, residuals[:, :-1]),
        "below/square": dot(contrast, contrast),
        "below/gain": dot(batch.alpha, residuals**2 - (batch.rewards - whole.shown) ** 2),
    }


def check_cascade(s: Jackknife, cascade: Chosen, free: Chosen) -> Test:
    """Do the items below a slot change its reward?

    The first-order term of IPS − RIPS, Σ_l w_1:l (r_l − q̂_l) Σ_k>l (w_k − 1), has mean 0 under a
    cascade and far less variance than the whole. The model's evidence also counts: the items below
    predict held-out rewards, and allowing for them moves the estimate by over one se. They might
    merely stand in for context that the log lacks, so that evidence is set aside where the
    residuals follow the policies' preferences, or where the first test contradicts the move.
    """
    score, gain = mean("below/score", s), mean("below/gain", s)
    expected = float(noise_of(s, "cascade") * s.tally.total("below/square")) ** 0.5 / s.weight
    test = _z_test(float(score[0]), max(float(s.se(score)), expected))
    move = free.uncertain.value.centre - cascade.uncertain.value.centre
    by_model = (
        gain[0] > 0
        and _z_test(float(gain[0]), float(s.se(gain)))["rejected"]
        and abs(move) > s.se(cascade.formula(s))
        and abs(_z_test(*trend(s, "cascade"))["z"]) < MISFIT
        and not _z_test(test["difference"] - move, test["se"])["rejected"]
    )
    return {**test, "rejected": bool(test["rejected"] or by_model), "by_model": bool(by_model)}


def check_independence(s: Jackknife, cascade: Chosen) -> Test:
    """Do the items above a slot change its reward? If not, IIPS agrees with `cascade`."""
    try:
        gap = cascade.formula(s) - SNIIPS().fit(s).formula(s)
    except Unavailable as error:
        return Test(rejected=None, reason=error.args[0])
    return _z_test(float(gap[0]), float(np.hypot(s.se(gap), cascade.choice["allowance"])))


def untested(reason: str) -> Behaviour:
    return summarise(Test(rejected=None, reason=reason), Test(rejected=None, reason=reason))


def summarise(cascade: Test, independence: Test) -> Behaviour:
    """Both tests, with the strongest assumption that stands and a sentence about it."""
    if cascade["rejected"] is None:
        assumption, summary = "untested", f"Behaviour cannot be tested: {cascade['reason']}."
    elif cascade["rejected"]:
        assumption = "neither"
        summary = "Rewards depend on the items below too, so IIPS, RIPS and Cascade-DR are biased."
    elif independence["rejected"]:
        assumption = "cascade"
        summary = "Rewards depend on the items above, so IIPS is biased. A cascade fits the log."
    elif independence["rejected"] is None:
        assumption, summary = "cascade", "A cascade fits the log. Independence was not tested."
    else:
        assumption, summary = "independence", "No effect of one slot on another was found."
    return Behaviour(
        assumption=assumption, summary=summary, cascade=cascade, independence=independence
    )


def _z_test(difference: float, se: float) -> Test:
    z = float(divide(difference, se))
    p = erfc(abs(z) / 2**0.5)
    return {"rejected": p < SIGNIFICANCE, "difference": difference, "se": se, "z": z, "p_value": p}
