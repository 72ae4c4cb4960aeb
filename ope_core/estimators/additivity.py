"""What `recommended` assumes of a reward for the whole slate, and the tests of that.

Additivity is rejected if the model's residuals follow an interaction between slots, or if
whole-slate weights, which assume nothing, disagree with the pseudo-inverse. Then whole-slate
weights are preferred wherever they hold, and what is still left to the model widens the interval.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import erfc

import numpy as np

from ope_core.data.arrays import divide
from ope_core.diagnostics.findings import Finding
from ope_core.estimators import pi
from ope_core.estimators.basis import Basis
from ope_core.estimators.recommended.behaviour import Test
from ope_core.estimators.recommended.capped import Chosen, noise_of
from ope_core.inference.jackknife import Jackknife, Spread, Uncertain, mean

CHANCE = 3.0  # the z up to which a sign against additivity is chance, among four at most

ASSUMED = {
    "weights": (
        "It weighs whole slates. It assumes additivity, that the slate's reward is a sum over its "
        "slots, only for the part of the policy that capped weights leave to the model."
    ),
    "exposure": (
        "It assumes additivity: that the slate's reward is a sum over its slots, of the item's "
        "worth times how much the position counts."
    ),
}
ASSUMED["model"] = (
    f"{ASSUMED['exposure']} It rests on a model and not on randomisation, so it also assumes that "
    "the rankers' scores and the logged features hold all that sets one request apart from another."
)


@dataclass(frozen=True)
class _Sign:
    """One statistic, and the bias that it implies for the additive model's lift."""

    name: str
    z: float
    bias: float


def additive_basis(s: Jackknife, find: Callable[[str], Basis], accept: str) -> Basis:
    """`find` gives the basis under a setting of `accept`."""
    basis = find(accept)
    by_weights = basis if basis.evidence == "weights" else find("weights")
    hold = by_weights.evidence == "weights" and not by_weights.objections
    signs = [*_interactions(s), *(_against_ips(s) if hold else ())]
    against = [sign for sign in signs if abs(sign.z) > CHANCE]
    basis = by_weights if against and hold else basis
    basis = replace(basis, warnings=(*_rejection(against), *_conflicts(s)))
    if basis.name == "pi":
        return replace(basis, assumed=pi.ASSUMES)
    if not isinstance(fit := basis.fits.get("recommended"), Chosen):
        return basis

    assumed, choice, left = ASSUMED[basis.evidence], fit.choice.copy(), 1.0
    if basis.evidence == "weights":
        left = min(2 * choice["modelled_mass"], 1.0)
        choice["reason"] = choice["reason"].replace(basis.assumed, assumed)
    else:
        choice |= {"assumes": "additivity", "estimator": "exposure_pi_dr"}
        choice["reason"] = (
            "An additive model, corrected by the pseudo-inverse over exposures, in which an item "
            f"weighs about {choice['cap']:g} at most. {assumed}"
        )
    choice["model"] = "additive" if "dm/score" in s.tally or basis.evidence != "weights" else None
    bias = left * max((abs(sign.bias) for sign in against), default=0.0)
    value, lift = (_widened(x, bias) for x in (fit.uncertain.value, fit.uncertain.lift))
    fit = replace(fit, uncertain=Uncertain(value, lift, [assumed]), choice=choice)
    behaviour = basis.behaviour.copy()
    behaviour["assumption"], behaviour["summary"], behaviour["additivity"] = _test(signs, against)
    return replace(
        basis, fits=basis.fits | {"recommended": fit}, assumed=assumed, behaviour=behaviour
    )


def _interactions(s: Jackknife) -> Iterator[_Sign]:
    if "additivity/score" not in s.tally:
        return
    score, square, shift = (s(f"additivity/{name}") for name in ("score", "square", "shift"))
    z, bias = divide(score[0], s.se(score)), divide(score[0], square[0]) * shift[0] / s.weight
    for at, name in enumerate(s.tally.labels("additivity/score")):
        if square[0, at] > 3 * s.se(square)[at]:  # else the logger never varied it
            yield _Sign(f"it depends on {name}", float(z[at]), float(bias[at]))


def _against_ips(s: Jackknife) -> Iterator[_Sign]:
    if "pi/to_ips" in s.tally and "none/noise" in s.tally:
        gap = mean("pi/to_ips", s)
        expected = (noise_of(s, "none") * s.tally.total("pi/to_ips_square")) ** 0.5 / s.weight
        if (se := max(float(s.se(gap)), expected)) > 1e-6 * abs(s.logged[0]):
            yield _Sign("whole-slate weights disagree with `pi`", float(gap[0] / se), float(gap[0]))


def _test(signs: list[_Sign], against: list[_Sign]) -> tuple[str, str, Test]:
    if not signs:
        reason = "that needs a declared logger that randomises"
        return (
            "untested",
            f"Additivity cannot be tested: {reason}.",
            Test(rejected=None, reason=reason),
        )
    worst = max(signs, key=lambda sign: abs(sign.z))
    p = min(len(signs) * erfc(abs(worst.z) / 2**0.5), 1.0)
    test = Test(rejected=bool(against), difference=worst.bias, z=worst.z, p_value=p)
    if against:
        return "neither", f"The reward does not add over the slots: {worst.name}.", test
    return "additivity", "No sign was found that the reward fails to add over the slots.", test


def _rejection(against: list[_Sign]) -> Iterator[Finding]:
    if against:
        worst = max(against, key=lambda sign: abs(sign.z))
        message = (
            f"Additivity is rejected: {worst.name}, which moves the lift by about "
            f"{worst.bias:+.3g}. `pi` is biased, and `recommended` is widened as far as it rests "
            "on the model. Log the reward by slot, or serve the policy to some of the traffic."
        )
        yield Finding("additivity", abs(worst.z), None, CHANCE, "warn", message)


def _conflicts(s: Jackknife) -> Iterator[Finding]:
    if count := float(s.tally.total("conflicts")):
        message = (
            f"{count:,.0f} slates have rows that disagree on this reward, and each counts with its "
            "topmost value. Log one value for a slate, or leave out `level: slate`."
        )
        yield Finding("conflicting_slate_rewards", count, None, 0, "warn", message)


def _widened(spread: Spread, sd: float) -> Spread:
    other = spread.alternative and _widened(spread.alternative, sd)
    return replace(spread, se=float(np.hypot(spread.se, sd)), alternative=other)
