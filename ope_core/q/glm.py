"""Cross-fitted ridge regression, logistic or linear, with one learned penalty per feature group.

The penalties maximise the Laplace approximation of the evidence by MacKay's fixed point, so a
group that explains nothing is shrunk away and there is nothing to tune.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ope_core.data.arrays import Array
from ope_core.q.matrix import SlotMatrix

PRIOR_SD = 0.03  # of a coefficient on a standardised feature, worth one observation a group
FIRST_PENALTY = 25.0
INTERCEPT_PENALTY = 0.01


@dataclass(frozen=True)
class Fit:
    coefficients: Array  # (folds, p): row k is fitted without the rows of fold k
    cholesky: Array  # (p, p) lower factor of the posterior precision given all rows

    def variance(self, gradient: Array) -> float:
        """The posterior variance of a quantity with this gradient in the coefficients."""
        return float(np.sum(linalg.solve_triangular(self.cholesky, gradient, lower=True) ** 2))


class _Point(NamedTuple):
    """k sets of coefficients (p, k), and for each row X β, the mean and the loss."""

    beta: Array
    eta: Array
    mean: Array
    misfit: Array


@dataclass(frozen=True)
class Regression:
    """Column 0 of `x` is the intercept, alone in group 0. A linear `y` has unit variance."""

    x: SlotMatrix
    y: Array
    weights: Array
    groups: Array
    logistic: bool

    def fit(self, folds: Array, n_folds: int) -> Fit:
        whole, penalty, noise = self._fit_all_rows()
        curvature = self.weights * self._slope(whole) / noise
        parts = [self.x.gram(curvature * (folds == k)) for k in range(n_folds)]
        precision = sum(parts) + np.diag(penalty)
        factors = [_cholesky(precision - part) for part in parts]
        training = (folds[:, None] != np.arange(n_folds)) * self.weights[:, None] / noise
        at = _Point(*(np.repeat(values, n_folds, axis=1) for values in whole))
        for _ in range(30):
            at, gain = self._descend(at, training, penalty, factors)
            if gain < 0.01:
                break
        return Fit(at.beta.T, _cholesky(precision))

    def _fit_all_rows(self) -> tuple[_Point, Array, float]:
        """Coefficients, their penalties and the noise variance (1 if logistic)."""
        beta = np.zeros((len(self.groups), 1))
        if self.logistic:
            beta[0] = special.logit((self.weights @ self.y + 0.5) / (self.weights.sum() + 1))
        penalty = np.where(self.groups == 0, INTERCEPT_PENALTY, FIRST_PENALTY)
        at, noise = self._at(beta, np.full((len(self.y), 1), beta[0, 0])), 1.0
        for _ in range(8):
            weights = self.weights / noise
            hessian = self.x.gram(weights * self._slope(at))
            score = self.x.sums(weights * (self.y - at.mean[:, 0]))
            for _ in range(2):
                penalty, used = self._reweigh(hessian, score + hessian @ at.beta[:, 0], penalty)
            factor = _cholesky(hessian + np.diag(penalty))
            at, gain = self._descend(at, weights[:, None], penalty, [factor], score[:, None])
            if not self.logistic:
                squares = self.weights @ (self.y - at.eta[:, 0]) ** 2
                noise = max((squares + 1) / (max(len(self.y) - used, 0) + 1), 1e-4)
            if gain < 1:
                break
        return at, penalty, noise

    def _reweigh(self, hessian: Array, pull: Array, penalty: Array) -> tuple[Array, float]:
        """MacKay's update, λ = degrees of freedom / ‖β‖² by group, and the total of the former."""
        root, _ = linalg.lapack.dtrtri(_cholesky(hessian + np.diag(penalty)), lower=1)
        beta = root.T @ (root @ pull)
        used = np.bincount(self.groups, 1 - penalty * np.einsum("ij,ij->j", root, root))
        by_group = (used + 1) / (np.bincount(self.groups, beta**2) + PRIOR_SD**2)
        by_group[0] = INTERCEPT_PENALTY
        return by_group[self.groups], float(used.sum())

    def _descend(
        self,
        at: _Point,
        weights: Array,
        penalty: Array,
        factors: list[Array],
        score: Array | None = None,
    ) -> tuple[_Point, float]:
        """A damped Newton step for each column of β, and the largest fall in the loss."""

        def loss(point: _Point) -> Array:
            return np.einsum("ik,ik->k", weights, point.misfit) + penalty @ point.beta**2 / 2

        if score is None:
            score = self.x.sums(weights * (self.y[:, None] - at.mean))
        descent = score - penalty[:, None] * at.beta
        step = np.column_stack(
            [
                linalg.cho_solve((factor, True), column, check_finite=False)
                for factor, column in zip(factors, descent.T, strict=True)
            ]
        )
        moved, before, size = self.x.times(step), loss(at), np.ones(len(factors))
        for _ in range(20):
            there = self._at(at.beta + size * step, at.eta + size * moved)
            gain = before - loss(there)
            if gain.min() > -1e-6:
                break
            size[gain <= -1e-6] /= 2
        return there, float(gain.max())

    def _at(self, beta: Array, eta: Array) -> _Point:
        if not self.logistic:
            return _Point(beta, eta, eta, eta * (eta / 2 - self.y[:, None]))
        logit = np.minimum(eta, 700.0)
        odds = np.exp(logit)
        return _Point(beta, eta, odds / (1 + odds), np.log(1 + odds) - self.y[:, None] * logit)

    def _slope(self, at: _Point) -> Array:
        return at.mean[:, 0] * (1 - at.mean[:, 0]) if self.logistic else np.ones(len(self.y))


def _cholesky(matrix: Array) -> Array:
    return linalg.cholesky(matrix, lower=True, check_finite=False)
