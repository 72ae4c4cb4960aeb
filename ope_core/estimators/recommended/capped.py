"""Doubly robust estimates with weights capped ever higher, and the choice of one cap.

    V(c) = E_n[V̂(x) + Σ_l (min(w, c) + m) α_l (r_l − q̂_l)],   m = 1 − E_n[min(w, c)]

A cap hands the share m of the policy's mass to the model, and spreads its weight evenly. A cap's
squared error is estimated as the variance of its weighted residuals, plus the model's error on
that share, plus any bias that a higher cap reveals (as in Lepski's method) or that the residuals'
trend predicts. The model's assumed bias does not shrink with n while variance does, so the chosen
cap grows without bound.
"""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from ope_core.data.arrays import Array, divide, dot
from ope_core.estimators.base import Fit, unseen
from ope_core.estimators.batch import Batch, Family, Prediction
from ope_core.inference.jackknife import Jackknife, Sums, mean
from ope_core.inference.tally import Along, Axis, Terms

CAPS = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0, 512.0, 2048.0, 16384.0, np.inf)
LOG_RATIO_CLIP = 20.0  # ratios are clipped to this factor before their logarithm is taken
MOMENTS = Axis("moment", ("residual", "log_ratio", "residual * log_ratio", "log_ratio ** 2"))
WEIGHTS: dict[str, Family] = {"cascade": "prefix", "none": "slate", "independence": "marginal"}

# These were set in simulation, on other seeds than those of docs/concepts/accuracy.md.
MODEL_BIAS = 0.005  # a model's least bias where no weight corrects it, in residual sds a slot
CONSTANT_BIAS = 0.1  # the same for a constant per position
FIT_SHARE = 0.25  # of the fit's variance in the choice: higher caps replace it with their own
REVEALING = 8.0  # squared z past which the gap to a higher cap counts as bias
TREND = 2.0  # the squared bias that a trend predicts is multiplied by this
REFERENCE = 2.0  # the interval consults the highest cap within this multiple of the variance
REFERENCE_SHARE = 0.6  # and takes this share of the squared gap to it for bias


class AtCap(TypedDict):
    cap: float | None
    value: float
    rmse: float


class Choice(TypedDict, total=False):
    """What `recommended` is, and why.

    assumes: the model of clicks: "cascade", "independence", "none" or "exposure".
    cap: where the weights are clipped; None for nowhere.
    modelled_mass: the share of the policy's probability, counted in slots, that the cap cuts and
        only the model speaks for.
    allowance: the sd that is added to the jackknife's, for the model's error and bias.
    standing_error: by exposure, the part of that which more nights do not lessen.
    ladder: the estimate and its estimated root mean squared error at each cap.
    """

    assumes: str
    estimator: str
    cap: float | None
    model: str | None
    modelled_mass: float
    allowance: float
    standing_error: float
    ladder: list[AtCap]
    reason: str


@dataclass(frozen=True)
class Chosen(Fit):
    choice: Choice


def sums(batch: Batch) -> Terms:
    """For each assumption about users that the batch's weights allow."""
    w, model, whole = batch.weights, batch.model, batch.whole_model
    if model is None or whole is None:
        return {}
    if w.slate is None:
        marginal = w.marginal
        return {} if marginal is None else _sums("independence", batch, marginal, marginal, model)
    slate = w.slate[:, None]
    if w.prefix is None or w.ratios is None:
        return _sums("none", batch, slate, slate, whole)
    cascade = _sums("cascade", batch, w.prefix, w.ratios, model)
    return _sums("none", batch, slate, w.ratios, whole) | cascade


def _sums(name: str, batch: Batch, w: Array, ratios: Array, q: Prediction) -> Terms:
    """With w̃ = min(w, cap) for each of CAPS: Σ w̃ α × (r − q̂, 1 and g), and Σ (w̃ α)².

    g is the slot's own log ratio: how much more the policy likes the item than the logger does.
    """
    alpha, residuals = batch.alpha, batch.rewards - q.shown
    g = np.broadcast_to(np.log(np.clip(ratios, 1 / LOG_RATIO_CLIP, LOG_RATIO_CLIP)), alpha.shape)
    terms = np.stack([alpha * residuals, alpha, alpha * g, alpha**2])
    moments = [terms[0].sum(1), terms[2].sum(1), dot(terms[0], g), dot(terms[2], g)]
    if w.shape[1] == 1:
        terms = terms.sum(axis=2, keepdims=True)
    by_cap, heaviest = np.empty((len(CAPS), 4, len(w))), np.ascontiguousarray(w.T).max(axis=0)
    rows = np.arange(len(w))
    for k, cap in enumerate(CAPS):
        capped, sums = np.minimum(w, cap), by_cap[k]
        sums[:] = by_cap[k - 1] if k else 0.0
        sums[:3, rows] = np.einsum("til,il->ti", terms[:3], capped)
        sums[3, rows] = dot(terms[3], capped**2)
        if (cut := heaviest[rows] > cap).mean() < 0.5:  # no higher cap changes the other slates
            rows, w, terms = rows[cut], w[cut], terms[:, cut]
        if not len(rows):
            by_cap[k:] = sums
            break
    caps = Axis("cap", tuple(str(float(cap)) for cap in CAPS))
    parts = zip(("residual", "mass", "log_ratio", "square"), np.moveaxis(by_cap, 0, 2), strict=True)
    return {
        **{f"{name}/{part}": Along(values, caps) for part, values in parts},
        f"{name}/direct": dot(alpha, q.target),
        f"{name}/moments": Along(np.column_stack(moments), MOMENTS),
        f"{name}/noise": dot(alpha, residuals**2),
        f"{name}/error": batch.u * (q.error or 0.0),
        f"{name}/constant": np.full(len(alpha), q.error is None),
    }


def by_cap(name: str, s: Sums) -> Array:
    """(replicates, caps) V(c), under the assumption `name`."""
    return mean(f"{name}/direct", s)[:, None] + _correction(name, s)


def choose(s: Jackknife, name: str, known_bias: float = 0.0) -> Chosen:
    """The cap with the least estimated error. `known_bias` is one that the model has shown."""
    total, values, modelled = s.tally.total, by_cap(name, s), _modelled(name, s)[0]
    square = total(f"{name}/square") + modelled * (2 - modelled) * total("square")
    noise, constant = noise_of(s, name), bool(total(f"{name}/constant"))
    # From the weights alone, so that a cap is not rewarded for lucky residuals.
    variance = noise * square / s.weight**2
    # The mass that a cap cuts is where the two policies differ, so it counts double.
    corrected = np.maximum(1 - 2 * modelled, 0)
    fit_variance = (1 - corrected**2) * mean(f"{name}/error", s)[0] ** 2
    least_bias = (CONSTANT_BIAS if constant else MODEL_BIAS) * s.slots * noise**0.5
    assumed = (modelled * max(least_bias, known_bias)) ** 2

    gaps = np.subtract.outer(values[0], values[0])
    least = np.abs(np.subtract.outer(variance**0.5, variance**0.5))
    chance = np.maximum(s.se_of_gaps(values), least)
    revealed = np.triu(np.maximum(gaps**2 - REVEALING * chance**2, 0)).max(axis=1)
    bias = np.maximum(revealed, TREND * (_extrapolated_bias(s, name) * modelled) ** 2)
    risk = variance + FIT_SHARE * fit_variance + assumed + bias
    k = int(risk.argmin())

    reference = max(int(np.sum(variance <= REFERENCE * (variance[k] + fit_variance[k]))) - 1, k)
    unrealised = max(variance[k] - s.se(_correction(name, s)[:, k]) ** 2, 0)
    allowance = fit_variance[k] + assumed[k] + unrealised + unseen(WEIGHTS[name], s) ** 2
    allowance += max(REFERENCE_SHARE * gaps[k, reference] ** 2, bias[k])
    step = s.step(square[k])
    found = s.uncertain(values[:, k], step, min(step, s.step(total(f"{WEIGHTS[name]}/gap"))))

    mass = total(f"{name}/mass")
    binding = int(np.sum(mass < mass[-1]))  # the caps above these cut nothing
    caps = [*map(float, s.tally.labels(f"{name}/mass")[:binding]), None]
    cap = caps[min(k, binding)]
    reason = "Doubly robust with no cap on the weights, as no cap would lower the error."
    if cap is not None:
        reason = (
            f"Doubly robust with weights capped at {cap:g}, which has the least estimated error "
            f"and leaves {modelled[k]:.0%} of the policy's mass to the model."
        )
    choice = Choice(
        estimator="capped_dr",
        cap=cap,
        model="constant per position" if constant else "slot model",
        modelled_mass=float(modelled[k]),
        allowance=float(allowance**0.5),
        ladder=[
            AtCap(cap=cap, value=float(value), rmse=float(squared**0.5))
            for cap, value, squared in zip(caps, values[0], risk, strict=False)
        ],
        reason=reason,
    )
    return Chosen(lambda s: by_cap(name, s)[:, k], found.widened(choice["allowance"]), choice)


def trend(s: Jackknife, name: str) -> tuple[float, float]:
    """The slope of the residuals on the log ratio g, and its standard error.

    It is about 0 for a model that sees what the two policies prefer. For one that does not, it
    shows the bias long before the few heavy slates could.
    """
    moments = divide(s(f"{name}/moments"), s("alpha").sum(axis=1, keepdims=True))
    residual, g, product, square = moments.T
    slope = (product - residual * g) / np.maximum(square - g**2, 1e-9)
    return float(slope[0]), float(s.se(slope))


def noise_of(s: Jackknife, name: str) -> float:
    """The mean squared residual of a slot."""
    return float(divide(s.tally.total(f"{name}/noise"), s.slots * s.weight))


def _extrapolated_bias(s: Jackknife, name: str) -> Array:
    """For each cap, the bias per unit of mass cut if the trend goes on into that mass."""
    total, slots = s.tally.total, s.slots * s.weight
    mass, g = total(f"{name}/mass"), total(f"{name}/log_ratio")
    cut, usual = mass[-1] - mass, divide(total(f"{name}/moments")[1], slots)
    excess = divide(g[-1] - g - usual * cut, np.where(cut > 1e-9 * slots, cut, 0))
    return trend(s, name)[0] * excess * s.slots


def _modelled(name: str, s: Sums) -> Array:
    return np.maximum(1 - divide(s(f"{name}/mass"), s("alpha").sum(axis=1, keepdims=True)), 0)


def _correction(name: str, s: Sums) -> Array:
    spread = _modelled(name, s) * s(f"{name}/moments")[:, :1]
    return divide(s(f"{name}/residual") + spread, s("weight")[:, None])
