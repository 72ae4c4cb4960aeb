"""What a batch of slates looks like by exposure: under the logger, and under one policy."""

from functools import cached_property

import numpy as np

from ope_core.data.arrays import Array, divide, pick
from ope_core.data.slates import Slates
from ope_core.exposure.exposures import exposures, of_slates
from ope_core.exposure.features import Requests
from ope_core.exposure.model import ExposureModel, along
from ope_core.exposure.scores import scores_of
from ope_core.policies import Policy
from ope_core.policies.base import draw
from ope_core.policies.sampling import lattice, uniforms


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
    def scores(self) -> list[Array]:
        return scores_of(self.slates, self.logging)

    @cached_property
    def requests(self) -> Requests:
        return Requests(self.model.layout, self.slates, self.scores[0])

    @cached_property
    def shown(self) -> Shown:
        return Shown(self.requests, self.slates.items)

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
        self._exposures: dict[bytes, Array | None] = {}

    def exposure(self, alpha: Array) -> Array | None:
        slates, attention = self.log.slates, alpha * self.log.theta
        if (key := alpha.tobytes()) not in self._exposures:
            self._exposures[key] = (
                of_slates(self._items[0], attention, slates.n_candidates or 0)
                if self.policy.is_fixed
                else exposures(slates, self.policy, attention)
            )
        return self._exposures[key]

    def weights(self, alpha: Array) -> Array:
        """(n, L) e / e₀ of the shown items. One that the logger cannot show weighs nothing."""
        exposure, log = self.exposure(alpha), self.log
        assert exposure is not None and log.exposure is not None
        own, logged = (pick(e, log.slates.items) for e in (exposure, log.exposure))
        # The floor is the error of the softmax's quadrature.
        return divide(own, np.maximum(logged, 1e-12) * (logged > 0)) * log.slates.shown

    @cached_property
    def scores(self) -> list[Array]:
        return scores_of(self.log.slates, self.policy)

    @cached_property
    def drawn(self) -> list[Shown]:
        return [Shown(self.log.requests, items) for items in self._items]

    @cached_property
    def _items(self) -> list[Array]:
        """Slates that the policy would show. All policies draw with the same random numbers."""
        start = uniforms(self.log.slates, self.seed)
        count = 1 if self.policy.is_fixed else self.rollouts
        return [self._draw(lattice(start, k, count)) for k in range(count)]

    def _draw(self, points: Array) -> Array:
        slates = self.log.slates
        if (items := self.policy.sample(slates, points)) is not None:
            return items
        # A policy that has only marginals fills each slot by itself.
        chances = [self.policy.position_distribution(slates, k) for k in range(slates.n_slots)]
        columns = [draw(p, points[:, [k]]) for k, p in enumerate(chances) if p is not None]
        return np.where(slates.free, np.hstack(columns), slates.items)
