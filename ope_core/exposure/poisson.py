"""Quasi-Poisson regression, E[r] = exp(X β + offset), with a normal prior on each coefficient.

A group of columns has a least prior sd, which the data may raise (MacKay's fixed point) but never
lower: that an effect is absent where the log can see does not show it absent where it cannot.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ope_core.data.arrays import Array, divide
from ope_core.exposure.matrix import Matrix

GRAM_CELLS = 6_000_000  # the curvature is taken from as many of the first slates as fill these
GRAM_SLATES = 1500  # but from no fewer
STEPS = 30


@dataclass(frozen=True)
class Posterior:
    """The coefficients, and two (p, p) factors that turn a gradient into independent errors.

    With curvature H and prior precision Λ, the covariance Σ = (H + Λ)⁻¹ is Σ H Σ + Σ Λ Σ.
    noise: H^½ Σ, the part that is chance in the sample, and averages out over nights.
    doubt: Λ^½ Σ, the part that the log could not tell, and that is the same every night.
    """

    beta: Array
    noise: Array
    doubt: Array
    dispersion: float  # a reward's variance over its mean
    prior_sd: Array  # (p,) as learnt


def fit_poisson(
    x: Matrix,
    y: Array,
    weights: Array,
    offset: Array,
    priors: Mapping[str, float],
    start: Array,
    tolerance: float = 0.05,
) -> Posterior:
    """`y`, `weights` and `offset` are (n, L), with slates in random order.

    It stops once a full step gains less log likelihood than `tolerance`.
    """
    names, group = np.unique(x.groups, return_inverse=True)
    least = np.array([priors[name] for name in names]) ** 2
    head = slice(max(GRAM_CELLS // (len(group) * y.shape[1]), GRAM_SLATES))
    if np.count_nonzero(weights[head]) < GRAM_SLATES:  # as where only rare rewards have weight
        head = slice(min(8 * head.stop, len(y)))
    beta, eta, precision = start, x.times(start) + offset, 1 / least[group]
    mean, paid, gain = weights * _exp(eta), weights * y, np.inf
    for step in range(STEPS):
        if step < 2 or gain > 20 or step % 4 == 0:
            dispersion = max(np.sum((paid - mean) ** 2) / mean.sum(), 1e-3 * paid.max())
            curvature = x.gram(mean[head]) * divide(mean.sum() / dispersion, mean[head].sum())
        score = x.sums((paid - mean)[None])[0] / dispersion
        for _ in range(3 * (step < 8)):
            covariance = np.linalg.inv(curvature + np.diag(precision))
            ahead = covariance @ (score + curvature @ beta)
            used = np.bincount(group, 1 - precision * covariance.diagonal())
            learnt = (np.bincount(group, ahead**2) + least) / (used + 1)
            precision = 1 / np.maximum(learnt, least)[group]
        move = np.linalg.solve(curvature + np.diag(precision), score - precision * beta)
        shift, promised = x.times(move), move @ (score - precision * beta) / 2
        for size in 0.5 ** np.arange(20):
            moved = weights * _exp(eta + size * shift)
            gain = (size * np.sum(paid * shift) - moved.sum() + mean.sum()) / dispersion
            gain -= precision @ ((beta + size * move) ** 2 - beta**2) / 2
            if gain >= 0:
                beta, eta, mean = beta + size * move, eta + size * shift, moved
                break
        if max(gain, promised * (size < 1)) < tolerance or gain < 0:
            break
    covariance = np.linalg.inv(curvature + np.diag(precision))
    values, vectors = np.linalg.eigh(curvature)
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    return Posterior(
        beta,
        root @ covariance,
        np.sqrt(precision)[:, None] * covariance,
        float(dispersion),
        precision**-0.5,
    )


def _exp(eta: Array) -> Array:
    return np.exp(np.minimum(eta, 50.0))
