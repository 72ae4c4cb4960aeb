"""Policies given as probabilities that were computed elsewhere."""

import numpy as np
from numpy.typing import ArrayLike

from ope_core.data.arrays import Array, divide, floats, require, shaped
from ope_core.data.slates import Rows, Slates
from ope_core.errors import InputError
from ope_core.policies.base import Policy

_ROUNDING = 0.01  # how far from 1 a position's probabilities may add up to


class PositionTable(Policy):
    """Item-position probabilities, (L, A) or (n, L, A), that add up to 1 at each position.

    They give marginals only, unless `repeats` says that the slots are drawn independently. Where
    some candidates do not exist or are not eligible, the others share their probability.
    """

    def __init__(self, probabilities: ArrayLike, repeats: bool = False) -> None:
        self.probabilities = floats("probabilities", probabilities, (None, None), (None,) * 3)
        self.repeats = repeats

    @property
    def n_candidates(self) -> int:
        return self.probabilities.shape[-1]

    def take(self, rows: Rows) -> Policy:
        if self.probabilities.ndim == 2:
            return self
        return PositionTable(self.probabilities[rows], self.repeats)

    def next_item(self, slates: Slates, prefix: Array, allowed: Array) -> Array | None:
        return self._slot(slates, prefix.shape[1]) if self.repeats else None

    def _marginals(self, slates: Slates, items: Array, positions: Array) -> Array:
        p = np.zeros(items.shape)
        for slot in range(slates.n_slots):
            rows, pairs = np.nonzero(positions == slates.slot_positions[:, slot : slot + 1])
            if len(rows):
                p[rows, pairs] = self._slot(slates, slot)[rows, items[rows, pairs]]
        return p

    def _slot(self, slates: Slates, slot: int) -> Array:
        """(n, A) the checked probabilities for one column of the slates."""
        n, width = len(slates), self._width(slates)
        table = shaped("probabilities", self.probabilities, (n, None, width), (None, width))
        depth = table.shape[-2]
        positions, free = slates.slot_positions[:, slot], slates.free[:, slot]
        if (positions[free] >= depth).any():
            raise InputError(
                f"The table of probabilities has {depth} positions, "
                f"but the log has {positions[free].max() + 1}"
            )
        p = np.broadcast_to(table, (n, depth, width))[np.arange(n), positions.clip(max=depth - 1)]
        allowed = free[:, None] & (True if slates.candidates is None else slates.candidates)
        if slates.eligible is not None:
            allowed = allowed & slates.eligible[:, slot]
        kept = np.where(allowed, p, 0.0)
        require("probabilities", kept, (kept >= 0) & (kept <= 1 + _ROUNDING), "in [0, 1]")
        total = kept.sum(axis=1)
        whole = np.broadcast_to(allowed, p.shape).all(axis=1)
        good = (total <= 1 + _ROUNDING) & (~whole | (total >= 1 - _ROUNDING))
        require("the sum of a position's probabilities", total, good, "1")
        return divide(kept, total[:, None])


class Logged(Policy):
    """A target's probabilities of the shown items, (n, L), as recorded in the log.

    Nothing is known about other items, so estimators that need a reward model are left out.
    """

    def __init__(
        self, conditional: ArrayLike | None = None, marginal: ArrayLike | None = None
    ) -> None:
        if conditional is None and marginal is None:
            raise InputError("Logged needs conditional or marginal probabilities, or both")
        self.conditional, self.marginal = (
            None if values is None else floats(name, values, (None, None))
            for name, values in (("conditional", conditional), ("marginal", marginal))
        )

    def take(self, rows: Rows) -> Policy:
        return Logged(*(None if p is None else p[rows] for p in (self.conditional, self.marginal)))

    def distribution(self, slates: Slates, prefix: Array) -> None:
        return None

    def position_distribution(self, slates: Slates, position: int | None = None) -> None:
        return None

    def _conditionals(self, slates: Slates, items: Array) -> Array | None:
        return _checked("conditional", self.conditional, slates) if items is slates.items else None

    def _marginals(self, slates: Slates, items: Array, positions: Array) -> Array | None:
        return _checked("marginal", self.marginal, slates) if items is slates.items else None


def _checked(name: str, values: Array | None, slates: Slates) -> Array | None:
    if values is None:
        return None
    p = np.where(slates.free, shaped(name, values, slates.items.shape), 1.0)
    require(name, p, (p >= 0) & (p <= 1 + 1e-6), "probabilities in [0, 1]")
    return p
