"""The log and each policy on one batch, with what every metric needs of them."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ope_core.corrections.unseen import unseen_share
from ope_core.data.arrays import Array, pick
from ope_core.data.metrics import Metric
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
    def trait_exposure(self) -> Array:
        """(t, n) Σ e₀ × each trait."""
        assert self.exposure is not None
        return by_exposure(self.view.requests.traits(), self.exposure)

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
        self._by_metric: dict[Hashable, SlotWeights] = {}

    def under(self, metric: Metric) -> "SlotWeights":
        """Metrics that differ only in their reward share one."""
        if (key := (metric.kind, metric.position_weights)) not in self._by_metric:
            self._by_metric[key] = self._slot_weights(metric)
        return self._by_metric[key]

    def _slot_weights(self, metric: Metric) -> "SlotWeights":
        log, w, slates = self.log, self.weights, self.log.slates
        alpha = metric.alpha(slates)
        counted = 1.0 * slates.shown if metric.kind == "slate" else alpha
        families, unseen = {}, []
        if (exposure := self._exposure(counted)) is not None:
            assert log.exposure is not None
            families["exposure"] = pick(exposure, slates.items) * log.inverse_exposure
            for share, slate in self.offered:
                beyond = unseen_share(slate.items, exposure, log.exposure)
                unseen.append(share[:, None] * counted * beyond)
        if w.slate is not None:
            families["slate"] = w.slate[:, None] * alpha
        if metric.kind != "slate" and w.prefix is not None:
            families["prefix"] = w.prefix * alpha
        # With `first_only` a reward above hides one below, which marginal weights ignore.
        if w.marginal is not None and (metric.kind == "slots" or slates.n_slots == 1):
            families["marginal"] = w.marginal * alpha
        return SlotWeights(alpha, counted, families, unseen)

    def _exposure(self, alpha: Array) -> Array | None:
        """(n, A) e = Σ_k α_k θ_k P(a at k), if it and the logger's are known."""
        log, attention = self.log, alpha * self.log.view.theta
        if log.exposure is None or not self.offered:
            return None
        if self.policy.is_fixed and log.slates.empty_item is None:
            return of_slates(self.offered[0][1].items, attention, log.exposure.shape[1])
        return exposures(log.slates, self.policy, attention)


def by_exposure(table: Array, exposure: Array) -> Array:
    """(f, n) the sums over the candidates of `table` (f, n or 1, A) times `exposure` (n, A)."""
    return np.einsum("fna,na->fn", table, exposure.astype(table.dtype, copy=False))


@dataclass(frozen=True)
class SlotWeights:
    """One side under one metric's position weights. All arrays are (n, L).

    counted: α in the exposures. For a reward of the whole slate it is 1 in every slot.
    families: by name, α w of the logged slots. An item that the logger cannot show weighs nothing.
    unseen: for each slate that the side offers, the part of each slot that is unseen. It is empty
        without exposures.
    """

    alpha: Array
    counted: Array
    families: dict[str, Array]
    unseen: list[Array]
