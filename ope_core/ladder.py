"""Doubly robust estimates with weights capped ever higher, and the choice of one rung.

    V(c) = E_n[V̂(x) + Σ_l min(w, c) α_l (r_l − q̂_l)]

A cap hands a share of the target's mass, 1 − E_n[min(w, c)], to the model. Each rung's mean
squared error is estimated as the variance of its weighted residuals, plus the model's error on
that share, plus any bias that a higher rung reveals (after Goldenshluger and Lepski). Doubt of the
model does not shrink with n while variance does, so the chosen cap grows without bound.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ope_core.arrays import Array, divide
from ope_core.estimators import Formula, Sums, mean
from ope_core.inference import Jackknife, Uncertain

CAPS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0, 512.0, 2048.0, 16384.0, np.inf)
DOUBT = 0.01  # a model's least bias where no weight corrects it, in residual sds a slot
DOUBT_OF_CONSTANTS = 0.15  # the same for a constant per position
REVEALING = 8.0  # squared z past which the gap to a higher rung counts as bias
WITNESS = 2.5  # the interval consults the highest rung within this multiple of the variance
WITNESS_SHARE = 0.6  # and takes this share of the squared gap to it for bias


@dataclass(frozen=True)
class Rung:
    formula: Formula
    uncertain: Uncertain
    record: dict[str, Any]


def capped(ladder: str, s: Sums) -> Array:
    """(replicates, len(CAPS)) V(c)."""
    total = s(f"{ladder}/direct")[:, None] + s(f"{ladder}/residual")
    return divide(total, s("weight")[:, None])


def choose(jackknife: Jackknife, ladder: str, family: str, known_bias: float = 0.0) -> Rung:
    """The rung with the least estimated error. `known_bias` is one that the model has shown."""
    s, total, reach = jackknife, jackknife.tally.total, jackknife.slots * jackknife.weight
    values = capped(ladder, s)
    noise = float(divide(total(f"{ladder}/noise"), reach))
    # From the weights alone, so that a rung is not rewarded for lucky residuals.
    variance = noise * total(f"{ladder}/square") / s.weight**2
    modelled = np.clip(1 - divide(total(f"{ladder}/mass"), reach), 0, 1)
    fit_variance = (1 - (1 - modelled) ** 2) * mean(f"{ladder}/error", s)[0] ** 2
    doubt = (DOUBT_OF_CONSTANTS if total(f"{ladder}/constant") else DOUBT) * s.slots * noise**0.5
    doubted = (modelled * max(doubt, known_bias)) ** 2

    gaps = values[:, :, None] - values[:, None, :]
    chance = np.maximum(s.se(gaps), np.abs(np.subtract.outer(variance**0.5, variance**0.5)))
    revealed = np.triu(np.maximum(gaps[0] ** 2 - REVEALING * chance**2, 0)).max(axis=1)
    # Half the fit's variance: a weighted residual removes it only by adding variance of its own.
    risk = variance + fit_variance / 2 + doubted + revealed
    k = int(risk.argmin())

    witness = max(int(np.sum(variance <= WITNESS * (variance[k] + fit_variance[k]))) - 1, k)
    seen = s.se(divide(s(f"{ladder}/residual")[:, k], s("weight"))) ** 2
    allowance = fit_variance[k] + doubted[k] + max(variance[k] - seen, 0)
    allowance += max(WITNESS_SHARE * gaps[0, k, witness] ** 2, revealed[k])
    error = float(np.hypot(allowance**0.5, s.unseen(family)))
    step = s.step(total(f"{ladder}/square")[k]) / max(1 - modelled[k], 0.1) ** 2
    plain = s.uncertain(values[:, k], step, min(step, s.step(total(f"{family}/gap"))))
    uncertain = replace(plain, value=plain.value.widened(error), lift=plain.lift.widened(error))

    distinct = 1 + int(np.sum(np.diff(total(f"{ladder}/mass")) > 0))
    record = {
        "cap": _number(CAPS[k]) if k < distinct - 1 else None,
        "model": "constant per position" if total(f"{ladder}/constant") else "slot model",
        "modelled_mass": float(modelled[k]),
        "allowance": error,
        "ladder": [
            {"cap": _number(cap), "value": float(value), "rmse": float(squared**0.5)}
            for cap, value, squared in zip(CAPS[:distinct], values[0], risk, strict=False)
        ],
    }
    return Rung(partial(_at, ladder, k), uncertain, record)


def _at(ladder: str, k: int, s: Sums) -> Array:
    return capped(ladder, s)[:, k]


def _number(cap: float) -> float | None:
    return cap if cap < np.inf else None
