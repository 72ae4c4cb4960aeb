"""Tests of what users are assumed to do: independence, a cascade, or neither.

They say which textbook estimator to believe, and do not steer `recommended`. A test that passes has
only failed to find a fault that matters to this policy.
"""

from math import erfc
from typing import NotRequired, TypedDict

import numpy as np

from ope_core.data.arrays import divide, dot
from ope_core.estimators.base import kind_of, why_no_weights
from ope_core.estimators.batch import Batch
from ope_core.estimators.iips import SNIIPS
from ope_core.estimators.recommended.ladder import Ladder
from ope_core.estimators.rips import SNRIPS
from ope_core.inference.jackknife import Jackknife, mean
from ope_core.inference.tally import Terms, Unavailable
from ope_core.model.blocks import Reach

TEST_CAP = 4.0  # on w_1:l in the test of the cascade assumption, which any cap leaves valid
SIGNIFICANCE = 0.01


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
    w = batch.weights
    if w.prefix is None or w.ratios is None or batch.scored is None:
        return {}
    below = (w.ratios - 1)[:, :0:-1].cumsum(axis=1)[:, ::-1]
    contrast = (batch.alpha * np.minimum(w.prefix, TEST_CAP))[:, :-1] * below
    residuals = batch.rewards - batch.scored.comparison.modelled.logged.reading(Reach.ABOVE)
    return {
        "below/score": dot(contrast, residuals[:, :-1]),
        "below/square": dot(contrast, contrast),
    }


def tested(ladder: Ladder) -> Behaviour:
    s = ladder.s
    if kind_of(s.tally) == "slate":
        return _additivity(ladder)
    if "below/score" not in s.tally:
        return untested(why_no_weights("prefix", s.tally) or "some slates were not scored")
    return summarise(_cascade(s), _independence(ladder))


def _cascade(s: Jackknife) -> Test:
    """Do the items below a slot change its reward?

    The first-order term of IPS − RIPS, Σ_l w_1:l (r_l − q̂_l) Σ_k>l (w_k − 1), has mean 0 under a
    cascade and far less variance than the whole.
    """
    score, total = mean("below/score", s), s.tally.total
    expected = divide(total("lift/noise")[0] * total("below/square"), total("square")) ** 0.5
    se = max(float(s.se(score)), float(expected) / s.weight)
    return {**_z_test(float(score[0]), se), "by_model": False}


def _independence(ladder: Ladder) -> Test:
    """Do the items above a slot change its reward? If not, IIPS agrees with prefix weights."""
    s = ladder.s
    try:
        by_item, by_prefix = SNIIPS().fit(s), SNRIPS().fit(s)
    except Unavailable as error:
        return Test(rejected=None, reason=error.args[0])
    gap = by_prefix.replicates - by_item.replicates
    beyond = s.beyond_sampling(by_prefix.value, by_prefix.replicates)
    return _z_test(float(gap[0]), float(np.hypot(s.se(gap), beyond)))


def _additivity(ladder: Ladder) -> Behaviour:
    """Whole-slate weights, which assume nothing, against the estimate that adds over the slots."""
    rungs, found = ladder.rungs, untested("the reward belongs to the whole slate")
    whole, adding = rungs.get("slate"), rungs.get("totals", rungs["model"])
    if whole is None or whole.item_bias > 0.5:
        reason = "that needs a logger that shows the policy's own slates"
        found["additivity"] = Test(rejected=None, reason=reason)
        return found | {"summary": f"Additivity cannot be tested: {reason}."}
    gap = whole.formula(ladder.s) - adding.formula(ladder.s)
    found["additivity"] = _z_test(float(gap[0]), max(float(ladder.s.se(gap)), ladder.se(whole)))
    if found["additivity"]["rejected"]:
        summary = "The reward does not add over the slots, so `pi` is biased."
        return found | {"assumption": "neither", "summary": summary}
    summary = "No sign was found that the reward fails to add over the slots."
    return found | {"assumption": "additivity", "summary": summary}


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
