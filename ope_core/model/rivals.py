"""The columns that say what the other items of a slate do to a slot.

A request with good candidates has good rivals in every slot, and may come from a keen user. So each
column counts from its mean under the logger for that request, and is learnt from the logger's
randomisation alone. That mean is a column too, which takes up whatever else sets requests apart.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import iadd

import numpy as np

from ope_core.data.arrays import Array
from ope_core.model.blocks import REAL, Block, Reach, at_slots, outer, stacked, turned
from ope_core.model.priors import of_the_page
from ope_core.model.requests import Requests, along

CROWDS = (2, 3, 4, 5)  # the sizes from which a slate's commonest category counts as crowding it


@dataclass(frozen=True, eq=False)
class Lineup:
    """One slate for each request: `items` (n, L)."""

    requests: Requests
    items: Array

    @cached_property
    def traits(self) -> Array:
        return self.requests.traits(self.items)

    @cached_property
    def repeats(self) -> list[Block]:
        """For the id and each category, how often it recurs above and below, and how far the
        slate is crowded by one category."""
        kinds, filled = at_slots(self.requests.kinds, self.items), turned(self.items >= 0, bool)
        above, adjacent, below = np.zeros((3, *kinds.shape), np.min_scalar_type(len(filled)))
        for gap in range(1, len(filled)):
            same = ((kinds[:, gap:] == kinds[:, :-gap]) & filled[gap:]).view(np.uint8)
            above[:, gap:] += same
            below[:, :-gap] += same
            if gap == 1:
                adjacent[:, 1:] = same
        first = stacked(np.sqrt(above, dtype=REAL), above[1:], adjacent[1:])
        largest = 1 + above[1:].max(axis=1, keepdims=True)
        crowded = stacked(*(largest >= size for size in CROWDS))
        return [
            Block(first, ["repeats"] * len(first), Reach.ABOVE),
            Block(np.sqrt(below, dtype=REAL), ["repeats below"] * len(below), Reach.SLATE),
            Block(crowded, ["crowding"] * len(crowded), Reach.SLATE),
        ]

    @cached_property
    def summary(self) -> Array:
        """(k, n) the sums over the slots of the traits, the repeats above and the crowding."""
        first, _, crowded = (block.values for block in self.repeats)
        return np.vstack([x.sum(axis=1) for x in (self.traits, first, crowded)])


Lineups = Sequence[tuple[Array, Lineup]]  # each with its share, (n,) or (1,)


class Rivals:
    """One batch. `usual` are slates drawn from the logger, or none if it is not known."""

    def __init__(self, requests: Requests, curve: Array, usual: Lineups) -> None:
        self.requests, self.usual = requests, usual
        slots = np.arange(requests.slates.n_slots)
        gap = slots[:, None] - slots  # how far above a slot the other one is
        attention, near = along(curve, slots) / curve.sum(), 1 / (np.abs(gap) + 1)
        # Each is (slot, other slot): what a rival there weighs.
        self._above, self._below = (gap > 0).astype(REAL), (gap < 0).astype(REAL)
        self._near_above, self._near_below = np.array([gap > 0, gap < 0]) * near.astype(REAL)
        # The page includes the slot's own item. Its usual value is then the same for every slot,
        # and cannot stand in for the item that the logger usually puts there.
        self._page = attention[None].astype(REAL)
        above = self._above / len(curve), self._above * self._page, self._near_above
        self._from_above = np.array(above)

    def mean(self, table: Array) -> Array:
        """(f, L, n) the logger's mean of `table` (f, n, A) in each slot."""
        return mean_of((share, at_slots(table, slate.items)) for share, slate in self.usual)

    def of_appeal(self, appeal: Array, usual: Array) -> list[Block]:
        """From each slot's appeal (3, L, n) as log odds, as a chance and as odds, and its mean.

        For people who choose one item of the page, the log odds of a slot fall with the logarithm
        of the others' odds, so that is a column.
        """
        own, other = (self._page @ x[2:] - self._page.T * x[2:] for x in (appeal, usual))
        return self._of_appeal(appeal[:2] - usual[:2], _log_odds(own) - _log_odds(other))

    def of_usual_appeal(self, usual: Array) -> list[Block]:
        """The means as columns of their own, but with the odds of the whole page: those of the
        others would stand in for the item that the logger usually puts in the slot."""
        return self._of_appeal(usual[:2], _log_odds(self._page @ usual[2:]))

    def _of_appeal(self, plain: Array, log_odds: Array) -> list[Block]:
        above = (self._from_above[:, None] @ plain).reshape(-1, *plain.shape[1:])
        groups = ["appeal above"] * 2 + ["appeal of the page"] * 2 + ["appeal nearby"] * 2
        return [
            Block(above, groups, Reach.ABOVE),
            Block(self._near_below @ plain, ["appeal below"] * 2, Reach.SLATE),
            Block(self._page @ plain, ["appeal of the page"] * 2, Reach.SLATE),
            Block(log_odds, ["appeal of the page"], Reach.SLATE),
        ]

    def of_slate(self, slate: Lineup) -> list[Block]:
        """The columns that no score enters, less their usual values."""
        if not self.usual:
            return [
                *self._of_traits(slate.traits),
                *slate.repeats,
                *self._pairs(slate, slate.traits),
            ]
        unusual = slate.traits - self._usual_traits
        repeats = zip(slate.repeats, self._usual_repeats, strict=True)
        return [
            *self._of_traits(unusual),
            *(replace(own, values=own.values - usual.values) for own, usual in repeats),
            *self._pairs(slate, unusual),
            *as_usual(self._pairs(slate, self._usual_traits)),  # which depend on the slot's item
        ]

    @cached_property
    def usual_blocks(self) -> list[Block]:
        return self._of_traits(self._usual_traits) + self._usual_repeats if self.usual else []

    @cached_property
    def _usual_repeats(self) -> list[Block]:
        return [
            replace(block, values=mean_of((share, x.repeats[k].values) for share, x in self.usual))
            for k, block in enumerate(self.usual[0][1].repeats)
        ]

    @cached_property
    def _usual_traits(self) -> Array:
        return mean_of((share, slate.traits) for share, slate in self.usual)

    def _of_traits(self, traits: Array) -> list[Block]:
        groups = self.requests.trait_groups
        return [
            Block(self._near_above @ traits, [f"{name} nearby" for name in groups], Reach.ABOVE),
            Block(self._page @ traits, [of_the_page(k) for k in range(len(groups))], Reach.SLATE),
        ]

    def _pairs(self, slate: Lineup, others: Array) -> list[Block]:
        """In a small catalogue, the slot's item with each item above it, and with each below."""
        ids = slice(len(slate.traits) - len(self.requests.encoding.ids), None)
        own, rest = slate.traits[ids], others[ids]
        above, below = outer(own, self._above @ rest), outer(own, self._below @ rest)
        return [
            Block(above, ["pair above"] * len(above), Reach.ABOVE),
            Block(below, ["pair below"] * len(below), Reach.SLATE),
        ]


def mean_of(drawn: Iterable[tuple[Array, Array]]) -> Array:
    """Σ share × values."""
    return reduce(iadd, (share * values for share, values in drawn))


def _log_odds(odds: Array) -> Array:
    return np.log(np.abs(odds) + 0.1)


def as_usual(blocks: list[Block]) -> list[Block]:
    return [Block(block.values, [f"usual {name}" for name in block.groups]) for block in blocks]
