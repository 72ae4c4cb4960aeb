"""The interval that each candidate's lift would get from a log of some mixture of the parts.

These are the terms of `estimators.recommended.by_exposure`, each at its expectation under today's
model. With w = e / e₀ capped, W the candidate's w less the baseline's, and x a slot's columns:

    sampling    φ E[Σ W² q] / n, for a dispersion φ
    the fit     gᵀ (H + Λ)⁻¹ g, where H = n E[Σ q x xᵀ] / φ is what the log will know of the model,
                and g the lift's gradient less E[Σ W q x], which the weights correct
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ope_core.data.arrays import Array, divide, pick
from ope_core.data.first_reward import linearised
from ope_core.data.metrics import Metric
from ope_core.estimators.recommended.by_exposure import FORM, FORM_LEFT
from ope_core.estimators.recommended.evidence import MOST_UNKNOWN, MOSTLY_SEEN, RANDOMISED
from ope_core.explore.predictions import Fitted, Predictor, Setting
from ope_core.exposure.fitting import sample_size
from ope_core.exposure.model import along
from ope_core.exposure.scorer import CAPS, UNKNOWN
from ope_core.exposure.scores import EDGE
from ope_core.inference.jackknife import Z

CELLS = 30_000_000  # parts × slots × columns from which the expectations are taken
FEWEST = 300  # and the fewest requests
_CAPS = np.array(CAPS, dtype=np.float32)[:, None, None]


@dataclass(frozen=True)
class Errors:
    """Of each candidate's lift on one night, in units of the baseline's value.

    chance: the variance that pooled nights divide. standing: that which they do not, but for the
        part that grows with the lift. stake: the half-width for items that nothing speaks for.
    worth: (parts, candidates) how fast the variance falls as a part's share grows.
    """

    chance: Array
    standing: Array
    stake: Array
    supported: Array
    worth: Array

    def sd(self, lifts: Array, nights: Array | int = 1) -> Array:
        return np.sqrt(self.chance / nights + self.standing + (FORM * lifts) ** 2)

    def half_width(self, lifts: Array) -> Array:
        return Z * self.sd(lifts) + self.stake


class Foreseen(Protocol):
    """The lifts' errors, for the parts' shares of the requests."""

    def __call__(self, shares: Array) -> Errors: ...

    def by_weights(self, shares: Array) -> Array: ...


class Precision:
    """For nights of `traffic` slates like those of `setting`."""

    def __init__(self, setting: Setting, model: Fitted, metric: Metric, traffic: float) -> None:
        fitted, slots = model.of(metric.reward), setting.requests.n_slots
        few = max(CELLS // (len(setting.policies) * len(fitted.posterior.beta) * slots), FEWEST)
        most = sample_size(setting.requests.rewards[name] for name in model.rewards)
        predictor = Predictor(setting := setting.take(slice(few)), model)
        requests, policies, candidates = setting.requests, setting.policies, setting.candidates
        u, alpha = (requests.weights / requests.weights.sum())[:, None], metric.alpha(requests)
        found = [each[metric.reward] for each in predictor.predict([metric.reward])]
        sides = found[: candidates + 1]
        alpha, offset, reached = linearised(alpha, found[0].expected, fitted.size)

        def at_slots(exposure: Array) -> Array:
            return np.array([pick(exposure, p.items).ravel() for p in found], dtype=np.float32)

        # The last axis is the slots of all requests, and the one before it the part filling them.
        self._exposures = np.array([at_slots(predictor.exposure(p)) for p in policies])
        targets = policies[: len(sides)]
        self._targets = np.array([at_slots(predictor.exposure(p, alpha)) for p in targets])
        self._mass = np.array([(u * p.expected).ravel() for p in found], dtype=np.float32)
        self._x = np.empty((len(found), len(found[0].x.groups), alpha.size), dtype=np.float32)
        for out, p in zip(self._x, found, strict=True):
            p.x.fill(out.reshape(len(out), *alpha.shape))
        self._information = np.array([p.x.gram(u * p.expected) for p in found])

        slates = np.vstack([p.items for p in found])
        again = np.tile(np.arange(len(requests)), len(found))
        every = requests.take(again)
        chances = [policy.take(again).conditionals(every, slates) for policy in policies]
        self._prefixes = np.array(chances).cumprod(axis=2).reshape(len(policies), len(found), -1)
        self._alpha = alpha.ravel()

        self._earned = self._mass[: len(sides)] * alpha.ravel().astype(np.float32)
        self._strange = np.array([p.strange.ravel() for p in sides], dtype=np.float32)
        self._attention = (u * alpha * predictor.theta).ravel()
        self._typical = (u * alpha * along(fitted.typical, alpha)).ravel()
        ids = np.array([p.ids.ravel() for p in sides])
        self._ids = np.unique(ids, return_inverse=True)[1].reshape(ids.shape)
        self._value = float(self._earned[0].sum() + u[:, 0] @ offset)

        posterior = fitted.posterior
        self._prior, self._item_sd = posterior.prior_sd**-2, fitted.item_sd
        # With `first_only`, a slot tells something only where there is no reward above it.
        telling = float(np.average(reached, weights=u * found[0].expected))
        of_amounts = fitted.dispersion / float(requests.weights.mean())
        dispersion = of_amounts if fitted.amounts else posterior.dispersion
        self._dispersion, self._traffic = dispersion / telling, traffic
        self._fitted = min(traffic, most) / self._dispersion
        self._random = np.array([not policy.is_fixed for policy in policies])

    def __call__(self, shares: Array) -> Errors:
        used, sides = np.flatnonzero(shares), np.arange(len(self._targets))
        logged = np.tensordot(shares.astype(np.float32), self._exposures, axes=1)
        direct, left, stake, supported = self._beyond_caps(
            logged[sides], self._targets[sides, sides]
        )

        weights, squares, corrected = {}, 0.0, 0.0  # each is (caps, candidates, ...)
        for j in used:
            w = np.minimum(self._targets[:, j] / np.maximum(logged[j], 1e-12), _CAPS)
            weights[j] = w = w[:, 1:] - w[:, :1]
            weighted = w * self._mass[j]
            squares += shares[j] * np.einsum("kcs,kcs->kc", weighted, w)
            corrected += shares[j] * np.tensordot(weighted, self._x[j], axes=(2, 1))
        sampling = self._dispersion * squares / self._traffic

        information = self._fitted * np.tensordot(shares, self._information, axes=1)
        covariance = np.linalg.inv(information + np.diag(self._prior))
        pull, overlap = (direct - corrected) @ covariance, corrected @ covariance
        noise, shared, size = (
            np.einsum("kcp,kcp->kc", a @ information, b)
            for a, b in ((pull, pull), (pull, overlap), (overlap, overlap))
        )
        shared *= np.sqrt(np.minimum(divide(sampling, np.abs(size)), 1))
        chance = sampling + noise + 2 * np.maximum(shared, 0)
        standing = pull**2 @ self._prior + left
        best = (chance + standing).argmin(axis=0), sides[:-1]

        worth = np.zeros((len(shares), len(sides) - 1))
        for j in used:
            influence = (
                weights[j][best] + (self._fitted * pull[best]).astype(np.float32) @ self._x[j]
            )
            worth[j] = influence**2 @ self._mass[j] * self._dispersion / self._traffic
        randomised = 1 - (shares**2 * ~self._random).sum() >= RANDOMISED
        scale = self._value**2
        return Errors(
            chance[best] / scale,
            standing[best] / scale,
            stake / self._value,
            supported & randomised,
            worth / scale,
        )

    def by_weights(self, shares: Array) -> Array:
        """Each lift's sd by prefix weights; inf unless both of its sides are served whole."""
        sides = self._prefixes[: len(self._targets)]
        weights = divide(sides[1:] - sides[0], np.tensordot(shares, self._prefixes, axes=1))
        squares = np.einsum("j,js,cjs->c", shares, self._mass, (self._alpha * weights) ** 2)
        sd = np.sqrt(self._dispersion * squares / self._traffic) / self._value
        return np.where(shares[0] * shares[1 : len(sides)] > 0, sd, np.inf)

    def _beyond_caps(self, logged: Array, own: Array) -> tuple[Array, Array, Array, Array]:
        """From exposures on each side's own slates: the lift's gradient, the variance of what the
        caps leave to the model, the stake, and whether exposure can speak for the candidate."""
        cover = logged / np.maximum(own, 1e-12)
        beyond = np.maximum(1 - _CAPS * cover, 0) * (own > 0)
        # Items stop being strange as the new log shows them: all but the few at its edge.
        met = self._traffic * (self._mass[: len(own)] * self._strange * cover).sum(axis=1)
        unknown = beyond[-1] * self._strange * (EDGE / np.maximum(met, EDGE))[:, None]
        trusted = self._earned * (1 - unknown)
        direct = np.array([x @ earned for x, earned in zip(self._x, trusted, strict=False)])
        size = self._ids.max() + 1
        by_item = np.array(
            [
                [np.bincount(ids, each, size) for ids, each in zip(self._ids, left, strict=True)]
                for left in (beyond - unknown) * self._earned
            ]
        )
        by_item = by_item[:, 1:] - by_item[:, :1]
        variance = (
            self._item_sd**2 * (by_item**2).sum(axis=2) + (FORM_LEFT * by_item.sum(axis=2)) ** 2
        )
        unseen, strange = (
            x[1:] @ self._attention / self._attention.sum() for x in (beyond[-1], unknown)
        )
        supported = (unseen <= MOSTLY_SEEN) & (strange <= MOST_UNKNOWN)
        return direct[1:] - direct[0], variance, UNKNOWN * unknown[1:] @ self._typical, supported
