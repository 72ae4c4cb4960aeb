"""The columns of a batch that no policy changes: of its requests, candidates and positions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ope_core.data.arrays import Array, floats, require
from ope_core.data.encoding import Encoder, candidate_mask, item_codes
from ope_core.data.hashing import mix
from ope_core.data.slates import Slates
from ope_core.errors import InputError
from ope_core.model.blocks import REAL, Block, Crossed, OneHot, at_slots, stacked, turned
from ope_core.model.scores import ScoreTable

LEVELS = 96  # the most item ids and categories that get a coefficient each
COMMON = 0.002  # and the share of the shown slots that one must fill
# Traits are the few item columns that are crossed with others, and that rivals are described by.
TRAIT_NUMBERS, TRAIT_CATEGORIES, TRAIT_IDS = 6, 10, 6
TRAIT_SHARE = 0.04  # of the shown slots, for a category or an id to be a trait
CROSSED = 96  # the most columns of traits × context


@dataclass(frozen=True)
class Encoding:
    """What the models of all policies share."""

    encoder: Encoder
    skewed: list[int]  # the item features that are also read as logarithms, such as prices
    categories: Array  # the levels that are traits
    ids: Array
    positions: int
    declared: Array | None  # a given curve of looking, which the position terms only correct

    @classmethod
    def fit(cls, sample: Slates, positions: int, declared: Array | None) -> "Encoding":
        table = np.empty((0, 0, 0)) if sample.item_features is None else sample.item_features
        numbers = [j for j in range(table.shape[2]) if j not in sample.categorical_features]
        skewed = [j for j in numbers if _is_skewed(table[:2000, :, j])]
        encoder = Encoder.fit(_with_logarithms(sample, skewed), LEVELS, COMMON)
        common = encoder.item_levels.counts >= TRAIT_SHARE * sample.filled.sum()
        is_id = encoder.item_levels.columns == 0
        return cls(
            encoder,
            skewed,
            np.flatnonzero(common & ~is_id)[:TRAIT_CATEGORIES],
            np.flatnonzero(common & is_id)[:TRAIT_IDS],
            positions,
            declared,
        )

    def position_block(self, positions: Array) -> Block:
        """A trend and a term for each of `positions` (n, L), so the curve may have any shape."""
        at = np.minimum(positions.T, self.positions - 1)
        columns = stacked(np.log(at + 1)[None], np.eye(self.positions)[:, at])
        groups = ["position trend", *["position"] * self.positions]
        if self.declared is not None:
            groups = ["declared position"] * len(groups)
        return Block(columns, groups)

    def offset(self, positions: Array) -> Array:
        """What a declared curve adds to the log odds of a reward."""
        if self.declared is None:
            return np.zeros(positions.shape)
        return np.log(along(self.declared, positions))


class Requests:
    """A batch of requests, encoded once for every slate that might be shown to them.

    kinds: (c, n, A) a hash of each candidate's id and of its categories.
    """

    def __init__(
        self, encoding: Encoding, slates: Slates, logger_scores: ScoreTable | None
    ) -> None:
        self.encoding, self.slates, self._logger_scores = encoding, slates, logger_scores
        self.width = candidate_mask(slates).shape[1]
        self.positions = slates.slot_positions[: 1 if slates.positions is None else None]
        self.position_block = encoding.position_block(self.positions)
        self.offset = turned(encoding.offset(self.positions))
        self.depth = turned(np.log((self.positions + 1) / encoding.positions**0.5))

        encoded = _with_logarithms(slates, encoding.skewed)
        self._context, self._context_levels = map(turned, encoding.encoder.context(encoded))
        numbers, levels = encoding.encoder.items(encoded)
        self._numbers, self._levels = _by_column(numbers, REAL), _by_column(levels, np.int32)
        self.kinds = _by_column(mix(item_codes(slates)) >> np.uint64(33), np.int32)

        # Traits that are categories or ids are kept as codes, which number them from 0.
        coded = np.concatenate([encoding.categories, encoding.ids])
        trait_of_level = np.full(len(encoding.encoder.item_levels) + 1, -1, np.int32)
        trait_of_level[coded] = np.arange(len(coded))
        columns, self._column_of_trait = np.unique(
            encoding.encoder.item_levels.columns[coded], return_inverse=True
        )
        self._trait_codes = OneHot(
            trait_of_level.take(self._levels[columns], mode="wrap"),
            ["category"] * len(encoding.categories) + ["id"] * len(encoding.ids),
        )
        numbers = self._numbers[-TRAIT_NUMBERS:]
        self._trait_numbers = Block(numbers, ["number"] * len(numbers))
        self.trait_groups = [*self._trait_numbers.groups, *self._trait_codes.groups]
        # Numbers come first, and then the commonest categories.
        context = np.vstack([self._context[::-1], self._context_levels])
        self.crossed_context = context[: CROSSED // max(len(self.trait_groups), 8)]

    def traits(self, items: Array | None = None) -> Array:
        """(t, L, n) of the slates `items`, or (t, n, A) of all candidates."""
        numbers, codes = self._trait_numbers.values, self._trait_codes.values
        if items is not None:
            numbers, codes = at_slots(numbers, items), at_slots(codes, items)
        hot = (codes[column, None] == k for k, column in enumerate(self._column_of_trait))
        return stacked(numbers, *hot)

    @cached_property
    def blocks(self) -> list[Block]:
        """What an item and the request say of the reward, wherever the item stands."""
        context = stacked(self._context, np.abs(self._context), self._context_levels)
        is_id = self.encoding.encoder.item_levels.columns == 0
        groups = ["number"] * len(self._numbers) + ["number bend"] * len(self._numbers)
        return [
            Block(stacked(self._numbers, np.abs(self._numbers)), groups),
            Block(context[:, :, None], ["context"] * len(context)),
            OneHot(
                self._levels[np.unique(self.encoding.encoder.item_levels.columns)],
                np.where(is_id, "id", "category").tolist(),
            ),
            Crossed(self._trait_numbers, self.crossed_context, "context"),
            Crossed(self._trait_codes, self.crossed_context, "context"),
            *self._ranks(),
        ]

    def _ranks(self) -> list[Block]:
        """The logger's rank of an item stands for whatever its score's columns miss. With it in
        the model, the position terms are measured by the logger's departures from its ranking."""
        if self._logger_scores is None or self.slates.positions is not None:
            return []
        slots = self.encoding.positions
        deepest = 2 * slots  # further ranks, and none, are all alike
        best = self._logger_scores.best(deepest)
        ranks = np.full((len(self.slates), self.width + 1), deepest, np.int32)
        np.put_along_axis(ranks, best, np.arange(deepest), axis=1)  # -1 is the spare column
        ranks = ranks[None, :, :-1]
        trend = stacked(np.log(ranks + 1, dtype=REAL), ranks >= self.slates.lengths[:, None])
        return [
            Block(trend, ["rank trend", "below the cut"]),
            OneHot(np.where(ranks < slots, ranks, -1), ["rank"] * slots),
        ]


def _by_column(table: Array, kind: type) -> Array:
    """(f, n, A) from (n, A, f)."""
    return np.ascontiguousarray(np.moveaxis(table, 2, 0), kind)


def along(by_position: Array, positions: Array) -> Array:
    """`by_position` at each of `positions`. The last one goes on."""
    return by_position[np.minimum(positions, len(by_position) - 1)]


def declared_curve(position_bias: ArrayLike, slates: Slates) -> Array:
    curve = floats("position_bias", position_bias, (None,))
    require("position_bias", curve, np.isfinite(curve) & (curve > 0), "above 0 and finite")
    if len(curve) < (longest := slates.slot_positions[slates.served].max() + 1):
        raise InputError(
            f"position_bias has {len(curve)} positions, but the log has {longest}. "
            "Give one for each, or leave it out to have the curve estimated"
        )
    return curve / curve[0]


def _is_skewed(column: Array) -> bool:
    def skew(x: Array) -> float:
        return abs(float(np.mean((x - x.mean()) ** 3) / x.std() ** 3))

    values = column[np.isfinite(column)]
    if not len(values) or values.min() <= 0 or np.ptp(values) <= 1e-6 * values.max():
        return False
    return skew(np.log(values)) < skew(values) / 2


def _with_logarithms(slates: Slates, skewed: list[int]) -> Slates:
    if not skewed or (table := slates.item_features) is None:
        return slates
    table = table[0] if table.strides[0] == 0 else table
    return slates.with_features([np.log(np.maximum(table[..., j], 1e-300)) for j in skewed])
