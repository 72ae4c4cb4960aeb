"""Doubly robust estimates with weights capped ever higher, and the choice of one rung.

    V(c) = E_n[V̂(x) + Σ_l (min(w, c) + m) α_l (r_l − q̂_l)],   m = 1 − E_n[min(w, c)]

A cap hands the share m of the target's mass to the model, and spreads its weight evenly. A rung's
squared error is estimated as the variance of its weighted residuals, plus the model's error on
that share, plus any bias that a higher rung reveals (as in Lepski's method) or that the residuals'
trend foretells. Doubt of the model does not shrink with n while variance does, so the chosen cap
grows without bound.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ope_core.data.arrays import Array, divide
from ope_core.estimators import Formula, Sums, mean
from ope_core.inference.jackknife import Jackknife, Uncertain

CAPS = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0, 512.0, 2048.0, 16384.0, np.inf)

# These were set in simulation, on other seeds than those of docs/accuracy.md.
DOUBT = 0.005  # a model's least bias where no weight corrects it, in residual sds a slot
DOUBT_OF_CONSTANTS = 0.1  # the same for a constant per position
FIT_SHARE = 0.25  # of the fit's variance in the choice: higher rungs replace it with their own
REVEALING = 8.0  # squared z past which the gap to a higher rung counts as bias
TREND = 2.0  # the squared bias that a trend foretells is multiplied by this
WITNESS = 2.0  # the interval consults the highest rung within this multiple of the variance
WITNESS_SHARE = 0.6  # and takes this share of the squared gap to it for bias


@dataclass(frozen=True)
class Rung:
    formula: Formula
    uncertain: Uncertain
    record: dict[str, Any]


def capped(ladder: str, s: Sums) -> Array:
    """(replicates, len(CAPS)) V(c)."""
    return mean(f"{ladder}/direct", s)[:, None] + _correction(ladder, s)


def choose(s: Jackknife, ladder: str, family: str, known_bias: float = 0.0) -> Rung:
    """The rung with the least estimated error. `known_bias` is one that the model has shown."""
    total, values, modelled = s.tally.total, capped(ladder, s), _modelled(ladder, s)[0]
    square = total(f"{ladder}/square") + modelled * (2 - modelled) * total("square")
    noise, constant = noise_of(s, ladder), bool(total(f"{ladder}/constant"))
    # From the weights alone, so that a rung is not rewarded for lucky residuals.
    variance = noise * square / s.weight**2
    # The mass that a cap cuts is where the two policies differ, so it counts double.
    corrected = np.maximum(1 - 2 * modelled, 0)
    fit_variance = (1 - corrected**2) * mean(f"{ladder}/error", s)[0] ** 2
    doubt = (DOUBT_OF_CONSTANTS if constant else DOUBT) * s.slots * noise**0.5
    doubted = (modelled * max(doubt, known_bias)) ** 2

    gaps = values[:, :, None] - values[:, None, :]
    chance = np.maximum(s.se(gaps), np.abs(np.subtract.outer(variance**0.5, variance**0.5)))
    revealed = np.triu(np.maximum(gaps[0] ** 2 - REVEALING * chance**2, 0)).max(axis=1)
    bias = np.maximum(revealed, TREND * (_foretold(s, ladder) * modelled) ** 2)
    risk = variance + FIT_SHARE * fit_variance + doubted + bias
    k = int(risk.argmin())

    witness = max(int(np.sum(variance <= WITNESS * (variance[k] + fit_variance[k]))) - 1, k)
    unrealised = max(variance[k] - s.se(_correction(ladder, s)[:, k]) ** 2, 0)
    allowance = fit_variance[k] + doubted[k] + unrealised + s.unseen(family) ** 2
    allowance += max(WITNESS_SHARE * gaps[0, k, witness] ** 2, bias[k])
    step = s.step(square[k])
    found = s.uncertain(values[:, k], step, min(step, s.step(total(f"{family}/gap"))))

    mass = total(f"{ladder}/mass")
    binding = int(np.sum(mass < mass[-1]))  # the caps above these cut nothing
    caps = [*CAPS[:binding], None]
    record = {
        "cap": caps[min(k, binding)],
        "model": "constant per position" if constant else "slot model",
        "modelled_mass": float(modelled[k]),
        "allowance": float(allowance**0.5),
        "ladder": [
            {"cap": cap, "value": float(value), "rmse": float(squared**0.5)}
            for cap, value, squared in zip(caps, values[0], risk, strict=False)
        ],
    }
    return Rung(partial(_at, ladder, k), found.widened(float(allowance**0.5)), record)


def trend(s: Jackknife, ladder: str) -> tuple[float, float]:
    """The slope of the residuals on the tilt g, and its standard error.

    It is about 0 for a model that sees what the two policies prefer. For one that does not, it
    shows the bias long before the few heavy slates could.
    """
    moments = divide(s(f"{ladder}/moments"), s("reach").sum(axis=1, keepdims=True))
    residual, tilt, product, square = moments.T
    slope = (product - residual * tilt) / np.maximum(square - tilt**2, 1e-9)
    return float(slope[0]), float(s.se(slope))


def _foretold(s: Jackknife, ladder: str) -> Array:
    """For each rung, the bias per unit of mass cut if the trend goes on into that mass."""
    total, reach = s.tally.total, s.slots * s.weight
    mass, tilted = total(f"{ladder}/mass"), total(f"{ladder}/tilt")
    cut, usual = mass[-1] - mass, divide(total(f"{ladder}/moments")[1], reach)
    excess = divide(tilted[-1] - tilted - usual * cut, np.where(cut > 1e-9 * reach, cut, 0))
    return trend(s, ladder)[0] * excess * s.slots


def noise_of(s: Jackknife, ladder: str) -> float:
    """The mean squared residual of a slot."""
    return float(divide(s.tally.total(f"{ladder}/noise"), s.slots * s.weight))


def _modelled(ladder: str, s: Sums) -> Array:
    return np.maximum(1 - divide(s(f"{ladder}/mass"), s("reach").sum(axis=1, keepdims=True)), 0)


def _correction(ladder: str, s: Sums) -> Array:
    spread = _modelled(ladder, s) * s(f"{ladder}/moments")[:, :1]
    return divide(s(f"{ladder}/residual") + spread, s("weight")[:, None])


def _at(ladder: str, k: int, s: Sums) -> Array:
    return capped(ladder, s)[:, k]
