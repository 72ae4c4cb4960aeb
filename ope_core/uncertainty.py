"""What each of the plain estimators may be wrong by, beyond its jackknife error."""

from dataclasses import replace

import numpy as np

from ope_core.arrays import divide
from ope_core.estimators import Estimator, mean, missing_mass
from ope_core.inference import Jackknife, Uncertain


def assess(jackknife: Jackknife, estimator: Estimator) -> Uncertain:
    s, tally, family = jackknife, jackknife.tally, estimator.family
    replicates = estimator.formula(s)
    if family is None:
        return _direct(s, s.uncertain(replicates, *[s.step(tally.total("square"))] * 2))

    missing = missing_mass(family, s)
    square, gap = (s.step(tally.total(f"{family}/{name}")) for name in ("square", "gap"))
    step = max(float(divide(square, (1 - missing[0]) ** 2)), s.step(tally.total("square")))
    if estimator.kind != "normalised":
        step = max(square, s.step(tally.total("square")))
    found = s.uncertain(replicates, step, min(step, gap))
    if estimator.kind == "weighted":
        # Weights that fall short of 1 have a tail that the sample has not shown. The interval
        # also holds the estimate in which that mass earns the logging policy's mean.
        refilled = s.uncertain(replicates + missing * s.logged, step, min(step, gap))
        value, lift = replace(found.value, rival=refilled.value), refilled.lift
        return Uncertain(value, replace(found.lift, rival=lift))
    unseen = s.unseen(family)
    found = Uncertain(found.value.widened(unseen), found.lift.widened(unseen))
    if estimator.kind == "modelled" and "model/in_sample" in tally:
        found.notes.append(
            "Its Q model was fitted on these very slates, which narrows the interval."
        )
    return found


def _direct(jackknife: Jackknife, found: Uncertain) -> Uncertain:
    error = 0.0
    if "model/error" in jackknife.tally:
        error = float(np.abs(mean("model/error", jackknife)[0]))
    note = "It trusts the Q model entirely, and its interval leaves out the model's bias."
    return Uncertain(found.value.widened(error), found.lift.widened(error), [note])
