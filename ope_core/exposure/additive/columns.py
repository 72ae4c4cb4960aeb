"""The additive model's columns: each feature of the items, summed over the slate by exposure.

Every such sum comes with its mean under the logger as a control. A request with better candidates
may come from a keener user. So where the logger's departures from its habit tell what an item adds,
they overrule the comparison of requests; where they do not, the control's prior stays as doubt.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ope_core.data.arrays import Array, divide, dot, pick
from ope_core.exposure.exposures import of_slates
from ope_core.exposure.features import PRIORS
from ope_core.exposure.matrix import Block, Matrix, OneHot
from ope_core.exposure.scores import Scores, Table
from ope_core.exposure.views import Log, Shown

OF_REQUESTS = {"level", "context", "request", "usual slate"}
# The least prior sd of the terms that are made of a first fit's appeal.
OF_APPEAL = {"saturation": 0.5, "position trend": 0.5, "position": 0.15}
CONFOUNDED = 0.15  # a control's least prior sd, as a share of its feature's
APPEAL = (-3.0, 1.5)  # the range of that appeal, in units of a typical item's
INTERACTIONS = ("the other items' appeal", "items of one category", "items that are alike")


@dataclass(frozen=True)
class Offer:
    """What a policy, or the log, shows for each request."""

    exposure: Array  # (n, A)
    slates: list[Shown]

    @classmethod
    def logged(cls, log: Log) -> "Offer":
        assert log.exposure is not None
        return cls(of_slates(log.slates.items, log.theta, log.exposure.shape[1]), [log.shown])


class Candidates:
    """The features of all candidates of a batch, by one policy's scores."""

    def __init__(self, log: Log, scores: Scores, tables: list[Table]) -> None:
        assert log.exposure is not None
        self.log, self.usual = log, log.exposure
        every = np.broadcast_to(np.arange(self.usual.shape[1]), self.usual.shape)
        scored, self.outside = scores.blocks(*scores.read(log.slates, tables), every)
        blocks = Matrix([*log.requests.appeal(every), *scored]).blocks
        self.items = Matrix([block for block in blocks if block.groups[0] not in OF_REQUESTS])
        self.requests = [block for block in blocks if block.groups[0] in OF_REQUESTS]

    def columns(self, exposure: Array) -> Array:
        """(n, p) the items' sums, then those that are the same for every slate of a request."""
        return np.hstack([self._sums(exposure), self._controls])

    def priors(self) -> tuple[list[str], Array]:
        """Each column's group and least prior sd, in units of a typical item's reward."""
        own = self.items.groups
        others = [name for block in self.requests for name in block.groups] + ["level"]
        groups = [*own, *["request bend"] * len(own), *others]
        sds = np.array([PRIORS[name] for name in own])
        return groups, np.concatenate([sds, CONFOUNDED * sds, [PRIORS[name] for name in others]])

    @cached_property
    def _controls(self) -> Array:
        attention = self.log.theta.sum(axis=1, keepdims=True)
        shared = [block.values[:, :, 0].T * attention for block in self.requests]
        return np.hstack([self._sums(self.usual), *shared, np.ones(attention.shape)])

    def _sums(self, exposure: Array) -> Array:
        return np.hstack([_sums(block, exposure) for block in self.items.blocks])


class Appeal:
    """A first fit's appeal of each candidate, and the columns that are made of it.

    They let the reward bend with appeal, and the positions count otherwise than θ says.
    """

    def __init__(self, candidates: Candidates, first: Array) -> None:
        self.candidates, self.log, usual = candidates, candidates.log, candidates.usual
        appeal = candidates.items.times(first[: len(candidates.items.groups)])
        centre = divide(dot(appeal, usual), usual.sum(axis=1))
        self.values = np.clip(appeal - centre[:, None], *APPEAL)
        self._bend = np.expm1(self.values) - self.values
        order = np.argsort(-usual, axis=1, kind="stable")
        places = np.minimum(np.arange(self.log.slates.n_slots), usual.shape[1] - 1)
        self._habit = self._by_slot(order[:, places])

    def columns(self, offer: Offer) -> Array:
        by_slot = np.mean([self._by_slot(slate.items) for slate in offer.slates], axis=0)
        own = self._own(offer.exposure, by_slot)
        return np.hstack([own, self._own(self.candidates.usual, self._habit)])

    def priors(self) -> tuple[list[str], Array]:
        own = ["saturation", "position trend", *["position"] * self.log.model.layout.positions]
        sds = np.array([OF_APPEAL[name] for name in own])
        return [*own, *["trust"] * len(own)], np.append(sds, CONFOUNDED * sds)

    def interactions(self, slates: list[Shown]) -> Array:
        """(n, INTERACTIONS) the mean of terms that no additive reward has."""

        def of(slate: Shown) -> Array:
            moves = self._by_slot(slate.items) - self._habit
            alike = np.einsum("pnl,nl->np", slate.sameness.values, self.log.theta)
            repeats = alike[:, np.array(slate.sameness.groups) == "repeats"].sum(axis=1)
            pairs = moves.sum(axis=1) ** 2 - dot(moves, moves)
            return np.column_stack([pairs, repeats, alike[:, -1]])

        return np.mean([of(slate) for slate in slates], axis=0)

    def _by_slot(self, items: Array) -> Array:
        return self.log.theta * pick(self.values, items) * (items >= 0)

    def _own(self, exposure: Array, by_slot: Array) -> Array:
        depth = self.log.model.layout.positions
        at = np.minimum(np.arange(by_slot.shape[1]), depth - 1)
        trend = np.log((at + 1) / depth**0.5)
        return np.column_stack(
            [dot(exposure, self._bend), by_slot @ trend, by_slot @ np.eye(depth)[at]]
        )


def _sums(block: Block, exposure: Array) -> Array:
    values = np.broadcast_to(block.values, (len(block.values), *exposure.shape))
    if not isinstance(block, OneHot):
        return np.einsum("pna,na->np", values, exposure)
    n, width = len(exposure), len(block.groups) + 1
    sums = np.zeros(n * width)
    for codes in values:
        cells = np.arange(n)[:, None] * width + codes + 1
        sums += np.bincount(cells.ravel(), exposure.ravel(), n * width)
    return sums.reshape(n, width)[:, 1:]
