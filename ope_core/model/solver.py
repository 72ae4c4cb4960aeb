"""Cross-fitted ridge regression, logistic or linear, with a learnt prior for each group of columns.

A group's prior sd starts from a stated one, which counts as one coefficient, and then maximises the
evidence by MacKay's fixed point. So a group that explains nothing shrinks away, one that matters
is set free, and one that the log cannot tell keeps the stated sd.

A second fit, with more columns, keeps the first ones' prior and centres it on their first fit.
Otherwise it could trade them against a new column that was made of that fit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ope_core.data.arrays import Array, sigmoid
from ope_core.model.blocks import REAL
from ope_core.policies.sampling import FOLDS

STEPS, ROUNDS = 12, 6  # of Newton's at most, and of MacKay's in each
SETTLED = 1.0  # the gain in log likelihood below which a step is the last
STALE = 30.0  # and that above which it has changed the curvature
BLOCK_ROWS = 2048  # rows whose products are summed in single precision


@dataclass(frozen=True)
class Fit:
    by_fold: Array  # (FOLDS, p) row k is fitted without the rows of fold k
    beta: Array  # (p,) fitted on all rows
    information: Array  # (p, p) the curvature of their log likelihood
    precision: Array  # (p,) of the prior
    pull: Array  # (p,) of the prior on β, which the gradient of the log likelihood balances
    noise: float  # a linear fit's residual variance; 1 for a logistic one

    def covariance(self, times: float = 1.0) -> Array:
        """Of β, given so many `times` as many rows."""
        return _inverse(times * self.information, self.precision)


@dataclass(frozen=True)
class _Prior:
    mean: Array
    precision: Array

    def pull(self, beta: Array) -> Array:
        return self.precision * (beta - self.mean)


@dataclass(frozen=True)
class Regression:
    """x: (p, m), in which the rows of one fold come in long runs. offset: (m,) is added to X β."""

    x: Array
    y: Array
    weights: Array
    offset: Array
    folds: Array
    groups: Sequence[str]
    logistic: bool

    def fit(
        self, prior_sd: Callable[[str], float], first: Fit | None = None, level: float = 0
    ) -> Fit:
        """`first` is the fit of the first columns. Without it, column 0 starts at `level`."""
        known = 0 if first is None else len(first.beta)
        names, group = np.unique(self.groups, return_inverse=True)
        stated = np.array([prior_sd(name) for name in names]) ** 2
        prior = _Prior(np.zeros(len(group)), 1 / stated[group])
        centres = np.zeros((FOLDS, len(group)))
        beta = np.append(level, prior.mean[1:])
        if first:
            prior.mean[:known], prior.precision[:known] = first.beta, first.precision
            centres[:, :known], beta = first.by_fold, prior.mean.copy()

        eta, noise, used, gain = self._times(beta), 1.0, 0.0, np.inf
        for step in range(STEPS):
            mean = self._mean(eta)
            if not self.logistic:
                squares = self.weights @ (self.y - mean) ** 2 / self.weights.mean()
                noise = max((squares + 1) / (max(len(self.y) - used, 0) + 1), 1e-4)
            if step == 0 or (self.logistic and gain > STALE):
                curvature = self._information(self.weights * self._slope(mean))
            information = curvature.sum(axis=0) / noise
            score = self._sums(self.weights * (self.y - mean) / noise)
            for _ in range(ROUNDS):
                covariance = _inverse(information, prior.precision)
                ahead = covariance @ (score + information @ (beta - prior.mean))
                freedom = np.bincount(group, 1 - prior.precision * covariance.diagonal())
                learnt = (freedom + 1) / (np.bincount(group, ahead**2) + stated)
                prior.precision[known:] = learnt[group[known:]]
            used = float(freedom.sum())
            move = _inverse(information, prior.precision) @ (score - prior.pull(beta))
            beta, eta, gain = self._descend(beta, eta, move, prior, noise)
            if gain < SETTLED:
                break
        without = information - curvature / noise
        by_fold = self._without_each_fold(beta, without, _Prior(centres, prior.precision), noise)
        return Fit(by_fold, beta, information, prior.precision, prior.pull(beta), noise)

    def _descend(
        self, beta: Array, eta: Array, move: Array, prior: _Prior, noise: float
    ) -> tuple[Array, Array, float]:
        """As much of `move` as lowers the loss: the new β and X β, and the gain."""

        def loss(share: float) -> float:
            at = eta + share * moved
            cumulant = _softplus(at) if self.logistic else at**2 / 2
            misfit = self.weights @ (cumulant - self.y * at) / noise
            return float(misfit + prior.precision @ (beta + share * move - prior.mean) ** 2 / 2)

        moved = move.astype(REAL) @ self.x
        before = loss(0.0)
        for share in 0.5 ** np.arange(20):
            if (gain := before - loss(share)) >= 0:
                return beta + share * move, eta + share * moved, gain
        return beta, eta, 0.0

    def _without_each_fold(
        self, beta: Array, information: Array, prior: _Prior, noise: float
    ) -> Array:
        """Newton's steps from the fit on all rows, which is near."""
        inverses = np.array([_inverse(each, prior.precision) for each in information])
        training = (self.folds != np.arange(FOLDS)[:, None]) * self.weights / noise
        by_fold = np.tile(beta, (FOLDS, 1))
        for _ in range(2 if self.logistic else 1):
            means = self._mean(self._times(by_fold))
            scores = self._sums(training * (self.y - means)) - prior.pull(by_fold)
            by_fold += (inverses @ scores[:, :, None])[:, :, 0]
        return by_fold

    def _information(self, weights: Array) -> Array:
        """(FOLDS, p, p) Xᵀ W X of each fold."""
        roots = np.sqrt(weights).astype(REAL)
        edges = np.union1d(
            np.flatnonzero(np.diff(self.folds)) + 1, [*range(0, len(roots), BLOCK_ROWS)]
        )
        parts = np.zeros((FOLDS, len(self.groups), len(self.groups)))
        for start, end in pairwise([*edges, len(roots)]):
            weighted = self.x[:, start:end] * roots[start:end]
            parts[self.folds[start]] += weighted @ weighted.T
        return parts

    def _times(self, beta: Array) -> Array:
        return beta.astype(REAL) @ self.x + self.offset

    def _sums(self, weights: Array) -> Array:
        return (self.x @ weights.astype(REAL).T).T.astype(float)

    def _mean(self, eta: Array) -> Array:
        return sigmoid(eta) if self.logistic else eta

    def _slope(self, mean: Array) -> Array | float:
        return mean * (1 - mean) if self.logistic else 1.0


def _softplus(x: Array) -> Array:
    """log(1 + exp x), several times as fast as `np.logaddexp`."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _inverse(information: Array, precision: Array) -> Array:
    """The diagonal grows by the rounding of single precision, which keeps it positive definite."""
    return np.linalg.inv(information + np.diag(precision + 2e-6 * information.diagonal()))
