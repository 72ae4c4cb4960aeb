"""Which features the slot model has, sized to the sample. `kernels` computes them.

They are the position, the context and the candidates' mean features; the item's features, scores,
categories and, if common, its id; the item crossed with the context; and the items above: their
features, their likeness to this item, and pairs of common ids. A wide table of numbers keeps its
last columns, where the scores lie, and principal components of the rest.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ope_core.data.arrays import Array, divide
from ope_core.data.encoding import KEPT, Encoder, candidate_mask
from ope_core.data.slates import Slates

NEIGHBOURS = 6  # how many slots on either side can bear on a slot
CROSSING_LEVELS = 16  # context categories that are crossed with the item
CROSSED_COLUMNS = 300  # budget for item levels × context
PAIRED = 12  # item levels that get a coefficient for each pair
COMMON = 50  # rewards to be expected from a level's showings before it is crossed or paired


class Layout(NamedTuple):
    positions: int
    levels: int
    crossed_numbers: int
    crossed_levels: int
    paired: int
    sides: int


class Columns(NamedTuple):
    """Where each feature's coefficient lies. With C contexts crossed, and S sides:

    groups: (p,) the penalty group of each coefficient, numbered from 0. The intercept is first.
    blocks: (1 + S, 3 + C, KEPT) for the crossed numbers, and 0 past them. Of the item: the number,
        its bends below and above, and it × context. Of a side: the fading sum, the plain sum, the
        likeness, and the fading sum × context.
    crossed: (1 + S, levels, 1 + C) the same for the crossed levels: alone, and × context.
    repeats: (S, kinds of level). pairs: (S, own level, other level).
    """

    groups: Array
    position: Array
    context: Array
    components: Array
    levels: Array
    blocks: Array
    crossed: Array
    repeats: Array
    pairs: Array


@dataclass(frozen=True)
class Design:
    encoder: Encoder
    positions: int
    sides: int  # 0: the slot alone; 1: also the items above; 2: also those below
    event_rate: float  # the share of slots with a reward

    @property
    def layout(self) -> Layout:
        common = int(np.sum(self.encoder.item_levels.counts * self.event_rate >= COMMON))
        return Layout(
            self.positions,
            len(self.encoder.item_levels),
            min(self.encoder.item_numbers.width, KEPT),
            min(common, CROSSED_COLUMNS // (self._crossing + 8)),
            min(common, PAIRED),
            self.sides,
        )

    @property
    def groups(self) -> Array:
        return self.columns.groups

    @cached_property
    def columns(self) -> Columns:
        """Stored models rely on this order."""
        encoder, (positions, _, numbers, levels, paired, sides) = self.encoder, self.layout
        names, crossing, context = ["intercept"], self._crossing, encoder.context_numbers.width

        def add(*more: str) -> Array:
            names.extend(more)
            return np.arange(len(names) - len(more), len(names))

        kind = np.where(encoder.item_levels.columns == 0, "id", "category").tolist()
        item = ["number"] * numbers + kind[:levels]
        position = add(*["position"] * positions)
        request = add(
            *["context"] * context,
            *["context bend"] * (2 * context),
            *["context level"] * len(encoder.context_levels),
            *["candidates' mean"] * numbers,
        )
        components = add(*["component"] * (encoder.item_numbers.width - numbers))
        own, bends, level = add(*["number"] * numbers), add(*["bend"] * (2 * numbers)), add(*kind)
        by_context = add(*[f"{name} × context" for name in item] * crossing)
        by_context = by_context.reshape(crossing, len(item))
        crossed = [np.column_stack([np.append(own, level[:levels]), by_context.T])]
        others, repeats, pairs = [bends.reshape(numbers, 2).T], [], []
        for side in ("above", "below")[:sides]:
            near = [
                add(f"{name} {side}", *[f"{name} {side} × context"] * crossing) for name in item
            ]
            crossed.append(np.reshape(near, (len(item), 1 + crossing)))
            both = add(*[f"number {side}"] * numbers, *[f"likeness {side}"] * numbers)
            others.append(both.reshape(2, numbers))
            repeats.append(add(*[f"repeats {side}"] * self._level_columns))
            pairs.append(add(*[f"pair {side}"] * paired**2))

        every, blocks = np.array(crossed, dtype=int), np.zeros((1 + sides, 3 + crossing, KEPT), int)
        blocks[:, [0, *range(3, 3 + crossing)], :numbers] = every[:, :numbers].swapaxes(1, 2)
        blocks[:, 1:3, :numbers] = others
        number = {name: k for k, name in enumerate(dict.fromkeys(names))}
        return Columns(
            np.array([number[name] for name in names]),
            position,
            request,
            components,
            level,
            blocks,
            every[:, numbers:].copy(),
            np.array(repeats, dtype=int).reshape(sides, self._level_columns),
            np.array(pairs, dtype=int).reshape(sides, paired, paired),
        )

    @property
    def width(self) -> int:
        """A bound on the features of one slot that are not zero, plus room for a zero."""
        encoder, (_, _, numbers, crossed, _, sides) = self.encoder, self.layout
        context, columns = encoder.context_numbers.width, self._level_columns
        categories = len(np.unique(encoder.context_levels.columns))
        crossing = 1 + context + categories
        own = 3 + 2 * context + categories + encoder.item_numbers.width + 2 * numbers
        side = (numbers + min(crossed, NEIGHBOURS * columns)) * crossing + (
            NEIGHBOURS + 1
        ) * columns
        return own + (numbers + columns) * crossing + sides * (side + 2 * numbers)

    def inputs(self, slates: Slates) -> tuple[Array, ...]:
        """What the kernels read: context, the part of it that is crossed, and the candidates."""
        context, hot = self.encoder.context(slates)
        numbers, levels = self.encoder.items(slates)
        # Scores count only against the other items', so the model sees the candidates' mean.
        exists = candidate_mask(slates).astype(float)
        crossed = numbers[..., numbers.shape[2] - self.layout.crossed_numbers :]
        means = divide((exists[:, None, :] @ crossed)[:, 0], exists.sum(axis=1, keepdims=True))
        bends = np.maximum(np.hstack([context, -context]) - 0.5, 0.0)
        arrays = (
            np.hstack([context, bends, hot, means]),
            np.hstack([context, hot[:, :CROSSING_LEVELS]]),
            numbers,
            levels,
            slates.slot_positions[:, 0],
        )
        return tuple(np.require(array, requirements=["C", "W"]) for array in arrays)

    @property
    def _crossing(self) -> int:
        levels = min(len(self.encoder.context_levels), CROSSING_LEVELS)
        return self.encoder.context_numbers.width + levels

    @property
    def _level_columns(self) -> int:
        return 1 + int(self.encoder.shape[2])
