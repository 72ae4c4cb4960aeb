"""What every policy offers, worked out slot by slot from one method."""

import numpy as np

from ope_core.data.arrays import Array, floats, pick, require
from ope_core.data.slates import Rows, Slates
from ope_core.errors import InputError


class Policy:
    """A ranking policy. To write one, subclass this and implement `next_item`.

    The other methods return None for what the policy cannot tell.
    """

    repeats: bool = False
    """Whether an item may fill several slots of one slate."""

    @property
    def is_fixed(self) -> bool:
        """True if it is known to show the same slate whenever it gets the same request."""
        return False

    def next_item(self, slates: Slates, prefix: Array, allowed: Array) -> Array | None:
        """(n, A) relative probabilities for the slot below the items `prefix` (n, l).

        `allowed` (n, A) marks the candidates that the slot may hold. The caller zeroes the others,
        normalises each row and fills pinned slots. In a slate that has ended, `prefix` holds -1.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement next_item")

    @property
    def n_candidates(self) -> int | None:
        """A, if the policy's own arrays give it."""
        return None

    def take(self, rows: Rows) -> "Policy":
        """The policy for `slates.take(rows)`. Override it if you keep arrays with a row a slate."""
        return self

    def distribution(self, slates: Slates, prefix: Array) -> Array | None:
        """(n, A) probabilities for the slot below `prefix` (n, l); zeros if no item is left.

        The array may be read-only.
        """
        slot = prefix.shape[1]
        allowed = self._pool(slates)
        if slates.eligible is not None:
            allowed = allowed & slates.eligible[:, slot]
        if not self.repeats:
            allowed = allowed & ~marks(prefix, allowed.shape[1])
        masses = self.next_item(slates, prefix, allowed)
        if masses is None:
            return None
        name = f"{type(self).__name__}.next_item"
        masses = np.where(allowed, floats(name, masses, allowed.shape, allowed.shape[1:]), 0.0)
        require(name, masses, (masses >= 0) & (masses < np.inf), "finite and not negative")
        if slot in slates.pinned:
            return marks(slates.items[:, slot : slot + 1], allowed.shape[1]).astype(float)
        total = masses.sum(axis=1, keepdims=True)
        return masses / np.where(total > 0, total, 1.0)

    def conditionals(self, slates: Slates, items: Array | None = None) -> Array | None:
        """(n, L) P(item | the items above) for the logged slates, or for other `items` (n, l).

        Pinned slots and slots past the end read 1.
        """
        if slates.positions is not None:
            return None
        if items is None:
            return slates.once(
                self, "conditionals", lambda: Policy.conditionals(self, slates, slates.items)
            )
        p = self._conditionals(slates, items)
        if p is None:
            return None
        return np.where(slates.free[:, : items.shape[1]] & (items >= 0), p, 1.0)

    def marginals(self, slates: Slates) -> Array | None:
        """(n, L) P(the shown item at its position). Pinned slots and slots past the end read 1."""
        shown = slates.items, slates.slot_positions
        p = slates.once(self, "marginals", lambda: self._marginals(slates, *shown))
        return None if p is None else np.where(slates.free, p, 1.0)

    def position_distribution(self, slates: Slates, position: int | None = None) -> Array | None:
        """(n, A) every item's marginal at each row's position, or in whole slates at `position`."""
        slot = position or 0
        shape = len(slates), self._width(slates)
        positions = np.broadcast_to(slates.slot_positions[:, slot : slot + 1], shape)
        p = self._marginals(slates, np.broadcast_to(np.arange(shape[1]), shape), positions)
        if p is None:
            return None
        logged = marks(slates.items[:, slot : slot + 1], shape[1])
        return np.where(slates.free[:, slot : slot + 1], p, logged)

    def sample(self, slates: Slates, uniforms: Array) -> Array | None:
        """(n, L) slates as long as the logged ones, drawn with `uniforms` (n, L) in [0, 1).

        A slot for which no item is left reads -1.
        """
        if slates.positions is not None:
            p = self.position_distribution(slates)
            return None if p is None else draw(p, uniforms)
        drawn = self._sample(slates, uniforms)
        return None if drawn is None else np.where(slates.free, drawn, slates.items)

    def covers(self, slates: Slates, repeats: bool) -> bool:
        """True if it is known that the policy can show every slate, with or without `repeats`."""
        return False

    # A subclass with closed forms overrides the next three. What they return for pinned slots and
    # past the end is ignored.

    def _conditionals(self, slates: Slates, items: Array) -> Array | None:
        p = np.ones(items.shape)
        for slot in range(items.shape[1]):
            distribution = self.distribution(slates, items[:, :slot])
            if distribution is None:
                return None
            p[:, slot] = pick(distribution, items[:, slot : slot + 1])[:, 0]
        return p

    def _marginals(self, slates: Slates, items: Array, positions: Array) -> Array | None:
        """P(items[i, j] at positions[i, j]), for (n, m) pairs."""
        return None

    def _sample(self, slates: Slates, uniforms: Array) -> Array | None:
        drawn = np.full(slates.items.shape, -1)
        for slot in range(slates.n_slots):
            distribution = self.distribution(slates, drawn[:, :slot])
            if distribution is None:
                return None
            drawn[:, slot : slot + 1] = draw(distribution, uniforms[:, slot : slot + 1])
        return drawn

    def _width(self, slates: Slates) -> int:
        """A, on which the policy and the slates must agree."""
        name, own, given = type(self).__name__, self.n_candidates, slates.n_candidates
        if own is None:
            if given is None:
                raise InputError(f"{name} needs the number of candidates: give Slates n_candidates")
            return given
        if given is None:
            require("items", slates.items, slates.items < own, f"below {name}'s {own} candidates")
        elif given != own:
            raise InputError(f"{name} has {own} candidates, but the slates have {given}")
        return own

    def _pool(self, slates: Slates) -> Array:
        """(n, A) the candidates from which the slots that are not pinned are filled."""
        width = self._width(slates)
        pool = slates.candidates
        if pool is None:
            pool = np.ones((len(slates), width), dtype=bool)
        if slates.pinned and not self.repeats:
            pool = pool & ~marks(np.where(slates.free, -1, slates.items), width)
        return pool


def sized(slates: Slates, *policies: Policy | None) -> Slates:
    """`slates`, with the number of candidates taken from a policy if they do not give it."""
    sizes = [p.n_candidates for p in policies if p is not None and p.n_candidates is not None]
    if slates.n_candidates is None and sizes:
        return slates.replace(n_candidates=sizes[0])
    return slates


def marks(items: Array, width: int) -> Array:
    """(n, width) true for the candidates that appear in `items` (n, l)."""
    table = np.zeros((len(items), width + 1), dtype=bool)
    np.put_along_axis(table, items, True, axis=1)  # -1 lands in the spare last column
    return table[:, :width]


def draw(masses: Array, uniforms: Array) -> Array:
    """(n, l) independent draws from `masses` (n, A) by the inverse CDF; -1 from a row of zeros."""
    cumulative = masses.cumsum(axis=1, dtype=float)
    total = cumulative[:, -1:].copy()
    cdf = np.divide(cumulative, np.where(total > 0, total, 1.0), out=cumulative)
    drawn = np.empty(uniforms.shape, dtype=np.int64)
    for slot in range(uniforms.shape[1]):
        drawn[:, slot] = (cdf > uniforms[:, slot : slot + 1]).argmax(axis=1)
    return np.where(total > 0, drawn, -1)
