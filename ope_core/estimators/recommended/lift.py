"""From a ladder to a lift with its interval, and to the check that stands beside it."""

from dataclasses import dataclass, replace

import numpy as np

from ope_core.data.arrays import Array
from ope_core.estimators.recommended.ladder import UNTRUSTED_BIAS, Ladder, Rung
from ope_core.inference.check import By
from ope_core.inference.jackknife import Formula, Spread, Sums, Z, mean
from ope_core.inference.joining import Joined

OF_WEIGHTS_ALONE = ("marginal", "prefix", "slate", "plain")
SHARP_CHECK = 0.25  # of the reward that moves: a check with a larger error vouches for nothing
REPEATING = 0.6  # an estimate that keeps more of both biases only repeats the model


@dataclass(frozen=True)
class Lift:
    """shares: by rung, its weight in the estimate."""

    formula: Formula
    spread: Spread
    shares: dict[str, float]

    @property
    def ends(self) -> tuple[float, float]:
        return self.spread.interval(Z, 0.0)

    def within(self, *others: "Lift") -> "Lift":
        """With an interval that holds this estimate and the others' intervals."""
        ends, steps = [end for other in others for end in other.ends], others[0].spread.steps
        return replace(self, spread=_between(self.spread.centre, min(ends), max(ends), steps))


NO_LIFT = Lift(lambda s: 0 * s("weight"), Spread(0.0, 0.0), {})


@dataclass(frozen=True)
class Measured:
    """The check's lift, and that of the model which it checks."""

    by: By
    lift: Lift
    modelled: Lift
    is_sharp: bool


def joined_lift(ladder: Ladder) -> Lift:
    """Of all the rungs. Without a baseline they are weighed for the policy's value, as the logged
    mean that the lift is then over is a noisy estimate itself."""
    s = ladder.s
    rungs = _distinct([rung for rung in ladder.rungs.values() if rung.name != "plain"])
    if "baseline/slates" in s.tally:
        return _lift(ladder, rungs, ladder.joined(rungs, trusting=True))
    value = ladder.joined(rungs, trusting=True, plus=s.logged)
    lifts = np.column_stack([s.once(rung.formula) for rung in rungs]) @ value.weights
    # The interval keeps its bias and its lean, with the lift's sampling error for the value's.
    variance = ((value.high - value.low) / (2 * Z)) ** 2 - s.se(lifts + s.logged) ** 2
    half = Z * float(np.sqrt(max(variance, 0) + s.se(lifts) ** 2))
    middle = (value.low + value.high) / 2 - float(s.logged[0])
    return _lift(ladder, rungs, Joined(value.weights, middle - half, middle + half))


def lift_by_weights(ladder: Ladder) -> Lift:
    """With no credit to the model. The ladder must have weights other than by exposure."""
    rungs = _distinct([rung for rung in ladder.rungs.values() if rung.name in OF_WEIGHTS_ALONE])
    return _lift(ladder, rungs, ladder.joined(rungs, trusting=False))


def _distinct(rungs: list[Rung]) -> list[Rung]:
    first, *others = rungs
    return [first, *(x for x in others if min(x.item_bias, x.behaviour_bias) <= REPEATING)]


def _lift(ladder: Ladder, rungs: list[Rung], found: Joined) -> Lift:
    def formula(sums: Sums) -> Array:
        return np.column_stack([rung.formula(sums) for rung in rungs]) @ found.weights

    s, shares = ladder.s, found.weights.tolist()
    unknown_range = float(mean("lift/unknown_range", s)[0])
    square = float(found.weights**2 @ [rung.square for rung in rungs])
    ends = found.low - unknown_range, found.high + unknown_range
    spread = _between(float(s.once(formula)[0]), *ends, _steps(ladder, square))
    return Lift(formula, spread, dict(zip((rung.name for rung in rungs), shares, strict=True)))


def measure(ladder: Ladder) -> Measured | None:
    """By serving where that tells something, and else by totals. None if neither is there."""
    rungs = ladder.rungs
    found: list[tuple[By, Lift]] = []
    served = rungs.get("slate")
    # Whole-slate weights that reach little of the change would show the model as its own check.
    if served and (served.item_bias <= REPEATING or "totals" not in rungs):
        found.append(("served", _alone(ladder, served, served.item_bias)))
    if "totals" in rungs:
        found.append(("totals", _alone(ladder, rungs["totals"], ladder.unvaried)))
    if not found:
        return None
    sharp = [each for each in found if each[1].spread.se <= SHARP_CHECK * ladder.moved]
    by, lift = sharp[0] if sharp else min(found, key=lambda each: each[1].spread.se)
    modelled = _alone(ladder, rungs.get("exposure", rungs["model"]), 0.0)
    return Measured(by, lift, modelled, bool(sharp))


def _alone(ladder: Ladder, rung: Rung, left: float) -> Lift:
    """The model is given no credit for the share that is `left` to it."""
    se = float(np.hypot(ladder.se(rung), UNTRUSTED_BIAS * left * ladder.moved))
    spread = Spread(float(ladder.s.once(rung.formula)[0]), se, _steps(ladder, rung.square))
    return Lift(rung.formula, spread, {rung.name: 1.0})


def _steps(ladder: Ladder, square: float) -> tuple[float, float]:
    s = ladder.s
    step = s.step(np.array(square * ladder.per_size))
    return s.uncertain(s.logged, step, step).lift.steps


def _between(centre: float, low: float, high: float, steps: tuple[float, float]) -> Spread:
    low, high = min(low, centre), max(high, centre)
    return Spread(centre, (high - low) / (2 * Z), steps, lean=(low + high) / 2 - centre)
