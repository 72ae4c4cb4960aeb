"""The ratio of two metrics, estimator by estimator: V = N / D, with the lift N / D − N₀ / D₀.

A ratio's tally is its numerator's with the denominator's inside, so it is stored, pooled and cut
into segments like any other. Both lose the same bucket in each jackknife replicate, which gives
their covariance. To first order the ratio moves by (δN − V δD) / D.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ope_core.estimators.base import logged_reference
from ope_core.estimators.basis import TRUSTED, Basis
from ope_core.estimators.recommended import Checked
from ope_core.estimators.recommended.choice import Choice
from ope_core.estimators.recommended.evidence import EVIDENCE
from ope_core.inference.combining import Term, combined
from ope_core.inference.jackknife import Jackknife, Uncertain
from ope_core.inference.tally import Tally, Unavailable

FROM_ZERO = 0.5  # a denominator's interval must keep this share of its distance from 0
_INSIDE, _BASELINE = "denominator/", "baseline/"
_Pair = tuple[Uncertain, Uncertain]


def joined(numerator: Tally, denominator: Tally) -> Tally:
    """The ratio's tally, from two tallies of the same slates that hold no baseline yet."""
    return numerator.beside(denominator.renamed(_inside))


def is_ratio(tally: Tally) -> bool:
    return _inside("slates") in tally.sums


def on_policy(s: Jackknife) -> Uncertain:
    """The ratio of the logged means. Raises `Unavailable` if its denominator is near 0."""
    below = Jackknife(s.tally.renamed(_outside))
    return _divided(s, logged_reference(s), logged_reference(below), "the logged")


def ratio_basis(s: Jackknife, find: Callable[[Jackknife], Basis]) -> Basis:
    """`find` gives the basis of a metric that is no ratio."""
    top, bottom = find(s), find(Jackknife(s.tally.renamed(_outside)))
    weakest = max(top, bottom, key=lambda part: EVIDENCE.index(part.evidence))
    basis = Basis(
        None,
        top.paired,
        omitted=bottom.omitted | top.omitted,
        behaviour=top.behaviour,
        evidence=weakest.evidence,
        assumed=" ".join(dict.fromkeys(filter(None, (top.assumed, bottom.assumed)))),
        objections=tuple(dict.fromkeys(top.objections + bottom.objections)),
        weaker=top.weaker or bottom.weaker,
        warnings=tuple({w.name: w for w in bottom.warnings + top.warnings}.values()),
    )
    shared = [name for name in top.fits if name in bottom.fits]
    for name in shared:
        try:
            basis.logged = on_policy(s)
            whose = "the baseline's" if top.paired else "the logged"
            bases = top.reference_of(name), bottom.reference_of(name)
            base = _divided(s, *bases, whose)
            basis.fits[name] = _fit(s, (top.fits[name], bottom.fits[name]), bases, base)
            basis.references[name] = base
        except Unavailable as error:
            basis.omitted[name] = error.args[0]
    if "recommended" in basis.fits:
        basis.checked = _checked(s, top, bottom, basis.references["recommended"])
        basis.choice = Choice(
            estimator="ratio",
            assumes=top.choice["assumes"],
            moved=max(top.choice["moved"], bottom.choice["moved"]),
            reason=f"The ratio of two estimates. The numerator's: {top.choice['reason']} "
            f"The denominator's: {bottom.choice['reason']}",
        )
    if decisive := next((name for name in TRUSTED if name in shared), None):
        if decisive in basis.fits:
            basis.name = decisive
        else:
            basis.objections = (f"It has no value, as {basis.omitted[decisive]}.",)
    return basis


def _fit(s: Jackknife, parts: _Pair, bases: _Pair, base: Uncertain) -> Uncertain:
    """`parts` and `bases` are the numerator's and the denominator's. `base` is the ratio's."""
    (top, bottom), own = parts, _divided(s, *parts, "its")
    lifts = own.replicates - base.replicates
    lifts[np.abs(lifts) <= 1e-12 * abs(base.value.centre)] = 0.0  # rounding is no lift
    size = bottom.value.centre
    above = Term(1 / size, top.replicates - bases[0].replicates, top.lift)
    below = Term(-base.value.centre / size, bottom.replicates - bases[1].replicates, bottom.lift)
    notes = list(dict.fromkeys([*top.notes, *bottom.notes]))
    return replace(own, lift=combined(s, lifts, above, below), notes=notes)


def _checked(s: Jackknife, top: Basis, bottom: Basis, base: Uncertain) -> Checked | None:
    """None also where the check cannot tell the denominator from 0."""
    bases = top.reference_of("recommended"), bottom.reference_of("recommended")
    if (ours := top.checked) and (theirs := bottom.checked):
        with suppress(Unavailable):
            return Checked(
                ours.by if ours.by == theirs.by else "totals",
                _fit(s, (ours.check, theirs.check), bases, base),
                _fit(s, (ours.model, theirs.model), bases, base),
            )
    return None


def _divided(s: Jackknife, top: Uncertain, bottom: Uncertain, whose: str) -> Uncertain:
    size, (low, high) = bottom.value.centre, s.interval(bottom.value)
    if not (size and min(low / size, high / size, *(bottom.replicates / size)) >= FROM_ZERO):
        raise Unavailable(
            f"{whose} denominator, {size:.3g} with an interval from {low:.3g} to {high:.3g}, is "
            "too near 0 to divide by. Pool more slates, or judge the two metrics apart"
        )
    values = top.replicates / bottom.replicates
    above = Term(1 / size, top.replicates, top.value)
    below = Term(-float(values[0]) / size, bottom.replicates, bottom.value)
    return Uncertain(values, combined(s, values, above, below))


def _inside(name: str) -> str:
    whose = _BASELINE if name.startswith(_BASELINE) else ""
    return whose + _INSIDE + name.removeprefix(whose)


def _outside(name: str) -> str | None:
    whose, inside, rest = name.partition(_INSIDE)
    return whose + rest if inside else None
