"""Tests of what users are assumed to do: independence, a cascade, or neither.

A test that passes has only failed to find a fault that matters to this policy.
"""

from math import erfc
from typing import Any

import numpy as np

from ope_core.data.arrays import divide
from ope_core.estimators import ESTIMATORS, covers, mean, why_no_weights, why_omitted
from ope_core.estimators.recommended.ladder import Rung, noise_of, trend
from ope_core.inference.jackknife import Jackknife

SIGNIFICANCE = 0.01
BLIND = 1.5  # z of the residuals' trend; a model that sees the scores fits it nearly away

Test = dict[str, Any]


def check_cascade(jackknife: Jackknife, cascade: Rung, free: Rung) -> Test:
    """Do the items below a slot change its reward?

    The first-order term of IPS − RIPS, Σ_l w_1:l (r_l − q̂_l) Σ_k>l (w_k − 1), has mean 0 under a
    cascade and far less variance than the whole. The model's evidence also counts: the items below
    predict held-out rewards, and allowing for them moves the estimate by over one se. They might
    merely stand in for context that the log lacks, so that evidence is set aside where the
    residuals follow the policies' preferences, or where the first test contradicts the move.
    """
    s = jackknife
    score, gain = mean("below/score", s), mean("below/gain", s)
    expected = float(noise_of(s, "cascade") * s.tally.total("below/square")) ** 0.5 / s.weight
    test = _z_test(float(score[0]), max(float(s.se(score)), expected))
    move = free.uncertain.value.centre - cascade.uncertain.value.centre
    by_model = (
        gain[0] > 0
        and _z_test(float(gain[0]), float(s.se(gain)))["rejected"]
        and abs(move) > s.se(cascade.formula(s))
        and abs(_z_test(*trend(s, "cascade"))["z"]) < BLIND
        and not _z_test(test["difference"] - move, test["se"])["rejected"]
    )
    return test | {"rejected": bool(test["rejected"] or by_model), "by_model": bool(by_model)}


def check_independence(jackknife: Jackknife, cascade: Rung) -> Test:
    """Do the items above a slot change its reward? If not, IIPS agrees with `cascade`."""
    sniips = ESTIMATORS["sniips"]
    if reason := why_omitted(sniips, jackknife.tally):
        return untested(reason)
    gap = cascade.formula(jackknife) - sniips.formula(jackknife)
    return _z_test(float(gap[0]), float(np.hypot(jackknife.se(gap), cascade.record["allowance"])))


def untested(reason: str) -> Test:
    return {"rejected": None, "reason": reason}


def untestable(jackknife: Jackknife) -> Test | None:
    """The result of either test on a log that lacks a weight for each slot, else None."""
    if covers(jackknife.tally, "cascade"):
        return None
    return untested(why_no_weights("prefix", jackknife.tally) or "some slates were not scored")


def summarise(cascade: Test, independence: Test) -> dict[str, Any]:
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
    tests = {"cascade": cascade, "independence": independence}
    return {"assumption": assumption, "summary": summary, **tests}


def _z_test(difference: float, se: float) -> Test:
    z = float(divide(difference, se))
    p = erfc(abs(z) / 2**0.5)
    return {"rejected": p < SIGNIFICANCE, "difference": difference, "se": se, "z": z, "p_value": p}
