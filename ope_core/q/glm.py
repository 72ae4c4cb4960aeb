"""Cross-fitted ridge regression, logistic or linear, with one learned penalty per feature group.

The penalties maximise the Laplace approximation of the evidence by MacKay's fixed point, so a
group that explains nothing is shrunk away and there is nothing to tune.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse, special

from ope_core.data.arrays import Array
from ope_core.q import kernels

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


@dataclass(frozen=True)
class Regression:
    """Column 0 of `x` is the intercept, alone in group 0. A linear `y` has unit variance."""

    x: sparse.csr_array
    y: Array
    weights: Array
    groups: Array
    logistic: bool

    def fit(self, folds: Array, n_folds: int) -> Fit:
        beta, penalty, noise = self._fit_all_rows()
        curvature = self.weights * self._slope(self.x @ beta) / noise
        parts = [self._gram(curvature * (folds == k)) for k in range(n_folds)]
        precision = sum(parts) + np.diag(penalty)
        factors = [_cholesky(precision - part) for part in parts]
        training = (folds[:, None] != np.arange(n_folds)) * self.weights[:, None] / noise
        coefficients = np.repeat(beta[:, None], n_folds, axis=1)
        for _ in range(30):
            coefficients, gain = self._descend(coefficients, training, penalty, factors)
            if gain < 0.01:
                break
        return Fit(coefficients.T, _cholesky(precision))

    def _fit_all_rows(self) -> tuple[Array, Array, float]:
        """Coefficients, their penalties and the noise variance (1 if logistic)."""
        beta = np.zeros(len(self.groups))
        if self.logistic:
            beta[0] = special.logit((self.weights @ self.y + 0.5) / (self.weights.sum() + 1))
        penalty = np.where(self.groups == 0, INTERCEPT_PENALTY, FIRST_PENALTY)
        noise = 1.0
        for _ in range(8):
            eta = self.x @ beta
            weights = self.weights / noise
            hessian = self._gram(weights * self._slope(eta))
            pull = self.x.T @ (weights * (self.y - self._mean(eta))) + hessian @ beta
            for _ in range(2):
                penalty, used = self._reweigh(hessian, pull, penalty)
            factor = _cholesky(hessian + np.diag(penalty))
            step, gain = self._descend(beta[:, None], weights[:, None], penalty, [factor])
            beta = step[:, 0]
            if not self.logistic:
                squares = self.weights @ (self.y - self.x @ beta) ** 2
                noise = max((squares + 1) / (max(len(self.y) - used, 0) + 1), 1e-4)
            if gain < 1:
                break
        return beta, penalty, noise

    def _reweigh(self, hessian: Array, pull: Array, penalty: Array) -> tuple[Array, float]:
        """MacKay's update, λ = degrees of freedom / ‖β‖² by group, and the total of the former."""
        root, _ = linalg.lapack.dtrtri(_cholesky(hessian + np.diag(penalty)), lower=1)
        beta = root.T @ (root @ pull)
        used = np.bincount(self.groups, 1 - penalty * np.einsum("ij,ij->j", root, root))
        by_group = (used + 1) / (np.bincount(self.groups, beta**2) + PRIOR_SD**2)
        by_group[0] = INTERCEPT_PENALTY
        return by_group[self.groups], float(used.sum())

    def _descend(
        self, beta: Array, weights: Array, penalty: Array, factors: list[Array]
    ) -> tuple[Array, float]:
        """A damped Newton step for each column of `beta`, and the largest fall in the loss."""

        def loss(b: Array, eta: Array) -> Array:
            if self.logistic:
                partition = np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))
            else:
                partition = eta**2 / 2
            misfit = np.einsum("ik,ik->k", weights, partition - self.y[:, None] * eta)
            return misfit + penalty @ b**2 / 2

        eta = self.x @ beta
        descent = self.x.T @ (weights * (self.y[:, None] - self._mean(eta)))
        descent -= penalty[:, None] * beta
        step = np.column_stack(
            [
                linalg.cho_solve((factor, True), column, check_finite=False)
                for factor, column in zip(factors, descent.T, strict=True)
            ]
        )
        moved, before, size = self.x @ step, loss(beta, eta), np.ones(len(factors))
        for _ in range(20):
            gain = before - loss(beta + size * step, eta + size * moved)
            if gain.min() > -1e-6:
                break
            size[gain <= -1e-6] /= 2
        return beta + size * step, float(gain.max())

    def _mean(self, eta: Array) -> Array:
        return special.expit(eta) if self.logistic else eta

    def _slope(self, eta: Array) -> Array:
        mean = self._mean(eta)
        return mean * (1 - mean) if self.logistic else np.ones(len(eta))

    def _gram(self, weights: Array) -> Array:
        return kernels.gram(self.x.data, self.x.indices, self.x.indptr, weights, len(self.groups))


def _cholesky(matrix: Array) -> Array:
    return linalg.cholesky(matrix, lower=True, check_finite=False)
