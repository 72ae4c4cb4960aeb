"""Quasi-Poisson regression, E[r] = exp(X β + offset), with a normal prior on each coefficient.

A group of columns has a least prior sd, which the data may raise (MacKay's fixed point) but never
lower: that an effect is absent where the log can see does not show it absent where it cannot.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ope_core.data.arrays import Array, divide
from ope_core.exposure.matrix import Stack

GRAM_CELLS = 6_000_000  # the curvature is taken from as many of the first slates as fill these
ROUGH_CELLS = 1_000_000  # or these, for a step that is only to come near
GRAM_SLATES = 1500  # but from no fewer
STEPS = 30
SURE = 0.5  # a step that promises less log likelihood than this is too short to overshoot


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


@dataclass(frozen=True)
class _Point:
    """Some coefficients, and with w the weights, what the data say of them."""

    beta: Array
    mean: Array  # (n, L) w exp(X β + offset)
    likelihood: float  # its logarithm, at a dispersion of 1
    score: Array  # (p,) the gradient of that
    square: float  # Σ (w y − mean)²


def fit_poisson(
    x: Stack,
    y: Array,
    weights: Array,
    offset: Array,
    priors: Mapping[str, float],
    start: Array,
    tolerance: float = 0.05,
    rough: bool = False,
) -> Posterior:
    """`y` and `weights` are (n, L) and `offset` is (L,), with slates in random order.

    It stops once a full step gains less log likelihood than `tolerance`. If `rough`, only the
    coefficients are of use.
    """
    names, group = np.unique(x.groups, return_inverse=True)
    least = np.array([priors[name] for name in names]) ** 2
    paid = weights * y

    def curvature_at(at: _Point, cells: int) -> Array:
        head = slice(max(cells // (len(group) * y.shape[1]), GRAM_SLATES))
        if np.count_nonzero(weights[head]) < GRAM_SLATES:  # as where only rare rewards have weight
            head = slice(8 * head.stop)
        return x.gram(at.mean[head]) * divide(at.mean.sum(), at.mean[head].sum())

    def point(beta: Array) -> _Point:
        mean, likelihood, score, square = np.empty(y.shape), 0.0, np.zeros(len(beta)), 0.0
        for rows, part in x.parts:
            eta = part.times(beta) + offset
            mean[rows] = weights[rows] * np.exp(np.minimum(eta, 50.0))
            residuals = paid[rows] - mean[rows]
            likelihood += float(np.vdot(paid[rows], eta) - mean[rows].sum())
            score += part.sums(residuals[None])[0]
            square += float(np.vdot(residuals, residuals))
        return _Point(beta, mean, likelihood, score, square)

    beta, at, precision, gain = start, point(start), 1 / least[group], np.inf
    for step in range(STEPS):
        if step < 2 or gain > 20 or step % 4 == 0:
            dispersion = max(at.square / at.mean.sum(), 1e-3 * paid.max())
            curvature = (
                curvature_at(at, ROUGH_CELLS if rough or not step else GRAM_CELLS) / dispersion
            )
        score = at.score / dispersion
        for _ in range(3 * (step < 8)):
            covariance = np.linalg.inv(curvature + np.diag(precision))
            ahead = covariance @ (score + curvature @ beta)
            used = np.bincount(group, 1 - precision * covariance.diagonal())
            learnt = (np.bincount(group, ahead**2) + least) / (used + 1)
            precision = 1 / np.maximum(learnt, least)[group]
        move = np.linalg.solve(curvature + np.diag(precision), score - precision * beta)
        promised = move @ (score - precision * beta) / 2
        may_stop = rough or step > 0  # the errors must come from the full curvature
        if may_stop and promised < min(tolerance, SURE):
            beta = beta + move
            break
        for share in 0.5 ** np.arange(20):
            moved = point(beta + share * move)
            gain = (moved.likelihood - at.likelihood) / dispersion
            gain -= precision @ (moved.beta**2 - beta**2) / 2
            if gain >= 0:
                beta, at = moved.beta, moved
                break
        if may_stop and (max(gain, promised * (share < 1)) < tolerance or gain < 0):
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
