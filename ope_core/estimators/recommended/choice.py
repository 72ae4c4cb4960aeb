"""The record of what `recommended` is made of."""

from typing import TypedDict

import numpy as np

from ope_core.estimators.recommended.ladder import Ladder
from ope_core.estimators.recommended.lift import Lift

_NAMES = {
    "model": "the model alone",
    "exposure": "weights by exposure",
    "marginal": "item-position weights",
    "prefix": "prefix weights",
    "plain": "plain prefix weights",
    "slate": "whole-slate weights",
    "totals": "the slates' totals",
}
_ASSUMPTIONS = {
    "exposure": "exposure",
    "marginal": "independence",
    "prefix": "cascade",
    "slate": "none",
}


class AtCap(TypedDict):
    cap: float | None
    value: float
    rmse: float


class Part(TypedDict):
    lift: float
    se: float
    cap: float | None
    share: float


class Choice(TypedDict, total=False):
    """What `recommended` is, and why. All but `parts` and `moved` are of its smallest weights.

    assumes: their model of clicks: "cascade", "independence", "none", "exposure" or "additivity".
    cap: where they are clipped; None if that cuts nothing.
    modelled_mass: the share of the change that the cap leaves to the model.
    allowance: the sd by which the lift's error exceeds the jackknife's, for the model's bias.
    standing_error: the part of the error that more nights of this logger would not lessen.
    ladder: the value and its root mean squared error at each cap, with no credit to the model.
    parts: the estimates that were joined, each with its weight as `share`.
    moved: the share of the attention that the policy gives to other items than the baseline.
    """

    assumes: str
    estimator: str
    cap: float | None
    model: str | None
    modelled_mass: float
    allowance: float
    standing_error: float
    ladder: list[AtCap]
    parts: dict[str, Part]
    moved: float
    reason: str


def choice_of(ladder: Ladder, lift: Lift, family: str, base: float, is_checked: bool) -> Choice:
    """`base` is the value that the lift is over."""
    s, caps = ladder.s, ladder.caps(family)
    chosen = min(caps, key=ladder.risk)
    cutting = [rung.cap for rung in caps if rung.square < caps[-1].square]
    allowance = s.beyond_sampling(lift.spread, s.once(lift.formula))
    parts = {name: _part(ladder, name, share) for name, share in lift.shares.items()}
    leading = sorted(parts, key=lambda name: -parts[name]["share"])[:2]
    unknown_range = float(s.tally.total("lift/unknown_range")) / s.weight
    return Choice(
        assumes=_ASSUMPTIONS[family],
        estimator="joined",
        cap=chosen.cap if chosen.cap in cutting else None,
        model="constant per position" if s.tally.total("lift/blind") else "reward model",
        modelled_mass=float(chosen.item_bias),
        allowance=allowance,
        standing_error=min(unknown_range / 2, allowance) if is_checked else allowance,
        ladder=[
            AtCap(
                cap=rung.cap if rung.cap in cutting else None,
                value=base + float(s.once(rung.formula)[0]),
                rmse=ladder.risk(rung),
            )
            for rung in caps[: len(cutting) + 1]
        ],
        parts=parts,
        moved=float(np.minimum(ladder.moved_share, 1.0)),
        reason=f"It joins {len(parts)} estimates, and leans most on "
        f"{' and then on '.join(_NAMES[name] for name in leading)}."
        if parts
        else "It has no lift.",
    )


def _part(ladder: Ladder, name: str, share: float) -> Part:
    rung = ladder.rungs[name]
    lift = float(ladder.s.once(rung.formula)[0])
    return Part(lift=lift, se=ladder.se(rung), cap=rung.cap, share=share)
