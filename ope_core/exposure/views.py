"""What a batch of slates looks like by exposure: under the logger, and under one policy."""

from functools import cached_property

import numpy as np

from ope_core.data.arrays import Array, pick
from ope_core.data.slates import Slates
from ope_core.exposure.exposures import exposures, of_slates
from ope_core.exposure.features import Requests
from ope_core.exposure.model import ExposureModel, along
from ope_core.exposure.scores import Table, scores_of
from ope_core.policies import Policy
from ope_core.policies.base import draw
from ope_core.policies.sampling import lattice, rollouts, uniforms


class Shown:
    """One slate for each request, and those of its columns that no score enters."""

    def __init__(self, requests: Requests, items: Array) -> None:
        self.items, self.ids = items, pick(requests.ids, items)
        self.appeal, self.sameness = requests.appeal(items), requests.sameness(items)


class Log:
    """The logged slates, and what all policies need of them."""

    def __init__(self, slates: Slates, logging: Policy, model: ExposureModel) -> None:
        self.slates, self.logging, self.model = slates, logging, model
        self.theta = along(model.curve, slates.items) * slates.shown
        self.exposure = exposures(slates, logging, self.theta)

    @cached_property
    def scores(self) -> list[Table]:
        return scores_of(self.slates, self.logging)

    @cached_property
    def requests(self) -> Requests:
        return Requests(self.model.layout, self.slates, self.scores[0])

    @cached_property
    def shown(self) -> Shown:
        return Shown(self.requests, self.slates.items)

    @cached_property
    def inverse_exposure(self) -> Array:
        """(n, L) 1 / e₀ of the shown items, with a floor at the quadrature's error."""
        assert self.exposure is not None
        logged = pick(self.exposure, self.slates.items)
        return ((logged > 0) & self.slates.shown) / np.maximum(logged, 1e-12)

    @cached_property
    def chances(self) -> Array:
        """(n, L) the declared logger's probability of each shown item."""
        chances = self.logging.conditionals(self.slates)
        chances = self.logging.marginals(self.slates) if chances is None else chances
        assert chances is not None
        return chances


class Target:
    """A policy on the logged requests. Its exposure is Σ_k α_k θ_k P(a at k)."""

    def __init__(self, log: Log, policy: Policy, rollouts: int, seed: int) -> None:
        self.log, self.policy, self.rollouts, self.seed = log, policy, rollouts, seed
        self._exposures: list[tuple[Array, Array | None]] = []  # by α

    def exposure(self, alpha: Array) -> Array | None:
        for known, found in self._exposures:
            if np.array_equal(known, alpha):
                return found
        slates, attention = self.log.slates, alpha * self.log.theta
        if self.policy.is_fixed:
            found = of_slates(self._items[0], attention, slates.n_candidates or 0)
        else:
            found = exposures(slates, self.policy, attention)
        self._exposures.append((alpha, found))
        return found

    def weights(self, alpha: Array) -> Array:
        """(n, L) e / e₀ of the shown items. One that the logger cannot show weighs nothing."""
        exposure = self.exposure(alpha)
        assert exposure is not None
        return pick(exposure, self.log.slates.items) * self.log.inverse_exposure

    @cached_property
    def scores(self) -> list[Table]:
        return scores_of(self.log.slates, self.policy)

    @cached_property
    def drawn(self) -> list[Shown]:
        return [Shown(self.log.requests, items) for items in self._items]

    @cached_property
    def _items(self) -> list[Array]:
        """Slates that the policy would show. All policies draw with the same random numbers."""
        slates = self.log.slates
        if drawn := rollouts(slates, self.policy, self.rollouts, self.seed):
            return list(drawn[0].swapaxes(0, 1).copy())
        # A policy that has only marginals fills each slot by itself.
        chances = [self.policy.position_distribution(slates, k) for k in range(slates.n_slots)]
        start, found = uniforms(slates, self.seed), []
        for at in range(self.rollouts):
            points = lattice(start, at, self.rollouts)
            columns = [draw(p, points[:, [k]]) for k, p in enumerate(chances) if p is not None]
            found.append(np.where(slates.free, np.hstack(columns), slates.items))
        return found
