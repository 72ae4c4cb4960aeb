"""What each of the plain estimators may be wrong by, beyond its jackknife error."""

from dataclasses import replace

from ope_core.data.arrays import Array, divide
from ope_core.estimators import Estimator, mean, missing_mass
from ope_core.inference.jackknife import Jackknife, Uncertain


def assess(jackknife: Jackknife, estimator: Estimator) -> Uncertain:
    s, tally, family = jackknife, jackknife.tally, estimator.family
    replicates = estimator.formula(s)
    if family is None:
        return _direct(s, replicates)

    missing = missing_mass(family, s)
    square, gap = (s.step(tally.total(f"{family}/{name}")) for name in ("square", "gap"))
    if estimator.kind == "normalised":
        square = float(divide(square, (1 - missing[0]) ** 2))
    step = max(square, s.step(tally.total("square")))
    found = s.uncertain(replicates, step, min(step, gap))
    if estimator.kind == "weighted":
        # Weights that fall short of 1 have a tail that the sample has not shown. The interval
        # also holds the estimate in which that mass earns the logging policy's mean.
        refilled = s.uncertain(replicates + missing * s.logged, step, min(step, gap))
        value, lift = replace(found.value, rival=refilled.value), refilled.lift
        return Uncertain(value, replace(found.lift, rival=lift))
    found = found.widened(s.unseen(family))
    if estimator.kind == "modelled" and "model/in_sample" in tally:
        found.notes.append(
            "Its Q model was fitted on these very slates, which narrows the interval."
        )
    return found


def _direct(s: Jackknife, replicates: Array) -> Uncertain:
    step = s.step(s.tally.total("square"))
    note = "It trusts the Q model entirely, and its interval leaves out the model's bias."
    if "model/error" not in s.tally:
        return replace(s.uncertain(replicates, step, step), notes=[note])
    # The slot model's level follows the mean residual, and its lift has a known posterior sd.
    level = mean("model/residual", s)
    found = s.uncertain(replicates + level - level[0], step, step)
    return replace(found.widened(float(mean("model/error", s)[0])), notes=[note])
