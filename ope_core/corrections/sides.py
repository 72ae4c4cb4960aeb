"""The log and each policy on one batch, with what every metric needs of them."""

from functools import cached_property

import numpy as np

from ope_core.data.arrays import Array, pick
from ope_core.data.slates import Slates
from ope_core.model.views import Setting, View
from ope_core.policies import Policy
from ope_core.policies.exposures import exposures, of_slates
from ope_core.policies.served import as_served
from ope_core.policies.weights import Weights, importance_weights, logged_propensities


class Log:
    """is_whole: false for a log of viewed slots whose other slots cannot be drawn again."""

    def __init__(
        self, setting: Setting, slates: Slates, logging: Policy | None, baseline: Policy | None
    ) -> None:
        logging = logging if setting.has_logger else None
        served = as_served(slates, logging)
        self.as_logged, self.is_whole = slates, served is not None
        self.view = View(setting, served or slates.as_served(), logging, baseline)
        self.slates, self.logging = self.view.slates, logging

    @cached_property
    def exposure(self) -> Array | None:
        """(n, A) e₀, if the logger's item-position probabilities are known."""
        if self.logging is None or self.slates.positions is not None or not self.is_whole:
            return None
        return exposures(self.slates, self.logging, self.view.theta)

    @cached_property
    def inverse_exposure(self) -> Array:
        """(n, L) 1 / e₀ of the shown items, with a floor at the quadrature's error."""
        assert self.exposure is not None
        logged = pick(self.exposure, self.slates.items)
        return ((logged > 0) & self.slates.shown) / np.maximum(logged, 1e-12)

    @cached_property
    def randomised(self) -> Array:
        """(n,) true where the logger might have shown another slate."""
        logged = logged_propensities(self.as_logged).values()
        return np.any([(p < 1).any(axis=1) for p in logged or [self.chances]], axis=0)

    @cached_property
    def chances(self) -> Array:
        """(n, L) the declared logger's probability of each shown item."""
        assert self.logging is not None
        chances = self.logging.conditionals(self.slates)
        chances = self.logging.marginals(self.slates) if chances is None else chances
        assert chances is not None
        return chances


class Side:
    """A policy on the logged requests. `weights` are its own on the slates as they were logged."""

    def __init__(self, log: Log, policy: Policy, weights: Weights) -> None:
        self.log, self.policy, self.weights = log, policy, weights
        self.offered = log.view.offered(policy) if log.is_whole else []
        if self.offered and log.as_logged.viewed_only:  # which have now been filled in
            self.weights = importance_weights(log.slates, policy, marginals=False)
        self._exposures: list[tuple[Array, Array | None]] = []  # by α

    def exposure(self, alpha: Array) -> Array | None:
        """(n, A) e = Σ_k α_k θ_k P(a at k), if it and the logger's are known."""
        for known, found in self._exposures:
            if np.array_equal(known, alpha):
                return found
        log, attention = self.log, alpha * self.log.view.theta
        if log.exposure is None or not self.offered:
            found = None
        elif self.policy.is_fixed and log.slates.empty_item is None:
            found = of_slates(self.offered[0][1].items, attention, log.exposure.shape[1])
        else:
            found = exposures(log.slates, self.policy, attention)
        self._exposures.append((alpha, found))
        return found

    def by_exposure(self, alpha: Array) -> Array | None:
        """(n, L) e / e₀ of the shown items. One that the logger cannot show weighs nothing."""
        if (exposure := self.exposure(alpha)) is None:
            return None
        return pick(exposure, self.log.slates.items) * self.log.inverse_exposure
