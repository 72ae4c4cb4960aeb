"""The columns of the reward model, other than the scores', and the priors of them all."""

from dataclasses import dataclass, replace

import numpy as np

from ope_core.data.arrays import Array, pick
from ope_core.data.encoding import Encoder, Levels, item_codes, item_ids, pick_rows
from ope_core.data.slates import Slates
from ope_core.exposure.matrix import Block, OneHot
from ope_core.exposure.scores import Table

LEVELS = 64  # the most item ids and categories that get a coefficient each
COMMON = 0.002  # and the share of the shown slots that one must fill
TRAITS = 4  # context numbers, and as many levels, with which the curve's slope may vary

# The least prior sd of a coefficient in each group, on the log of the reward. Where the log cannot
# tell a coefficient, as it cannot tell rank from position if the logger never departs from its
# ranking, this is the doubt that the interval keeps.
PRIORS = {
    "level": 10.0,
    "score": 0.5,
    "score × request": 0.03,
    "score bend": 0.05,
    "promotion": 0.1,
    "high promotion": 0.3,
    "request": 0.2,
    "usual slate": 0.005,
    "context": 0.05,
    "number": 0.05,
    "number bend": 0.02,
    "id": 0.25,
    "category": 0.1,
    "rank": 0.02,
    "rank trend": 0.03,
    "below the cut": 0.1,
    "position": 0.3,
    "position trend": 2.0,
    "declared position": 0.02,
    "request × depth": 0.05,
    "context × depth": 0.02,
    "saturation": 0.1,
    "trust": 0.1,
    "appeal above": 1.5,
    "appeal nearby": 0.03,
    "rewards above": 0.05,
    "rewards elsewhere": 0.03,
    "request bend": 0.1,
    "repeats": 0.3,
    "likeness": 0.03,
}


@dataclass(frozen=True)
class Layout:
    """What the models of all policies share."""

    encoder: Encoder  # of the item features that are no policy's scores
    features: list[int]  # which those are
    skewed: list[int]  # those among them that are read as logarithms, such as prices
    positions: int
    declared: bool  # whether the curve was given, so that the position terms only correct it

    @classmethod
    def fit(cls, sample: Slates, scores: list[Table], declared: bool) -> "Layout":
        table = sample.item_features
        features = [
            j
            for j in range(0 if table is None else table.shape[2])
            if table is not None and not any(_same(table[..., j], other.values) for other in scores)
        ]
        numbers = [j for j in features if j not in sample.categorical_features]
        skewed = [j for j in numbers if table is not None and _is_skewed(table[:2000, :, j])]
        plain = _only(sample, features, skewed)
        encoder = Encoder.fit(plain)
        codes = np.broadcast_to(codes := item_codes(plain), (len(plain), *codes.shape[1:]))
        shown = pick_rows(codes, plain.items)[plain.shown]
        levels = Levels.fit(shown, LEVELS, max(COMMON * len(shown), 10))
        encoder = replace(encoder, item_levels=levels)
        return cls(encoder, features, skewed, int(sample.lengths.max()), declared)


class Requests:
    """A batch of requests, encoded once for every slate that might be shown to them."""

    def __init__(self, layout: Layout, slates: Slates, logger_scores: Table) -> None:
        from ope_core.exposure import kernels

        self.layout, plain = layout, _only(slates, layout.features, layout.skewed)
        numbers, hot = layout.encoder.context(plain)
        self._context = np.hstack([numbers, np.abs(numbers), hot]).T[:, :, None].copy()
        self._traits = np.hstack([numbers[:, :TRAITS], hot[:, :TRAITS]]).T[:, :, None]
        self._numbers, self._levels = layout.encoder.items(plain)
        self._kinds, self._lengths = item_codes(plain), slates.lengths[:, None]
        deepest = max(
            2 * layout.positions, slates.n_slots
        )  # further ranks, and none, are all alike
        self._ranks = np.full((len(slates), logger_scores.values.shape[1] + 1), deepest)
        best = kernels.best_items(logger_scores.values, deepest)
        np.put_along_axis(self._ranks, best, np.arange(deepest), axis=1)  # -1 is the spare column
        self.ids = item_ids(slates)

    def appeal(self, items: Array) -> list[Block]:
        """What the item and the request say of the reward, wherever the item stands.

        The logger's rank of the item stands for whatever its score's columns miss. With it in the
        model, the position terms are measured by the logger's departures from its ranking.
        """
        depth, levels = self.layout.positions, self.layout.encoder.item_levels
        rank = pick(self._ranks, items)
        logs = np.log(np.arange(2 * depth + 1) + 1)
        trend = np.stack([logs.take(rank, mode="clip"), rank >= self._lengths])
        numbers = _columns(self._numbers, items)
        kinds = np.where(levels.columns == 0, "id", "category").tolist()
        return [
            Block(np.ones((1, 1, 1)), ["level"]),
            Block(trend, ["rank trend", "below the cut"]),
            OneHot(np.where(rank < depth, rank, -1)[None], ["rank"] * depth),
            Block(numbers, ["number"] * len(numbers)),
            Block(np.abs(numbers), ["number bend"] * len(numbers)),
            Block(self._context, ["context"] * len(self._context)),
            OneHot(_columns(self._levels, items), kinds),
        ]

    def depth(self, about: Array, slots: int) -> Block:
        """Who looks how far: the context, and what the logger's scores say of the request.

        Without these, keen users who see good items and read on would pass for an effect of the
        items above.
        """
        trend = np.log(np.arange(slots) + 1)
        groups = ["request × depth"] * 2 + ["context × depth"] * len(self._traits)
        return Block(
            np.concatenate([about[:2], self._traits]) * (trend - np.log(self.layout.positions / 2)),
            groups,
        )

    def sameness(self, items: Array) -> Block:
        """How like the items above each item is, by id, by category and by its numbers."""
        from ope_core.exposure import kernels

        kinds, numbers = _columns(self._kinds, items), _columns(self._numbers, items)
        groups = ["repeats"] * len(kinds) + ["likeness"] * (2 * len(kinds) - 1)
        kernels.sameness(kinds, numbers, columns := np.zeros((len(groups), *items.shape)))
        return Block(columns, groups)


def position_block(layout: Layout, slots: int) -> Block:
    """A trend and a term for each position, so that the curve may have any shape."""
    at = np.minimum(np.arange(slots), layout.positions - 1)
    columns = np.vstack([np.log(at + 1), np.eye(layout.positions)[:, at]])[:, None]
    groups = ["position trend", *["position"] * layout.positions]
    return Block(columns, ["declared position"] * len(groups) if layout.declared else groups)


def response(appeal: Array, slots: int) -> Block:
    """How the reward bends with appeal, and how far a high place makes up for a lack of it.

    appeal: (n, L) its logarithm by a first fit, 0 for the average shown item.
    """
    place = np.arange(appeal.shape[1])
    columns = np.empty((3, *appeal.shape))
    for out, factor in zip(
        columns, (appeal, 1 / (place + 1), np.minimum(place / slots, 1)), strict=True
    ):
        np.multiply(appeal, factor, out=out)
    return Block(columns, ["saturation", "trust", "trust"])


def competition(appeal: Array, level: Array, shown: Array, typical: Array, slots: int) -> Block:
    """The appeal of the other items, which draws attention away.

    appeal: as for `response`. level: (n, 1) the part of it that is the request's.
    typical: (L,) each position's share of the logged rewards.

    The last columns are the first ones as they would be if all items were alike. They keep a bend
    in the request's effect from passing for an effect of the items.
    """
    from ope_core.exposure import kernels

    groups = ["appeal above", "rewards above", "rewards elsewhere"]
    groups += ["appeal nearby"] * 2 + ["request bend"] * 3
    columns = np.empty((len(groups), *appeal.shape))
    kernels.competition(np.exp(appeal) * shown, np.exp(level[:, 0]), typical, slots, columns)
    return Block(columns, groups)


def _columns(table: Array, items: Array) -> Array:
    """(f, n, L) the items' rows of `table`."""
    return np.ascontiguousarray(np.moveaxis(pick_rows(table, items), -1, 0))


def _same(column: Array, scores: Array) -> bool:
    def agree(rows: slice) -> bool:
        return bool(((column[rows] == scores[rows]) | ~np.isfinite(scores[rows])).all())

    return agree(slice(1)) and agree(slice(None)) and bool(np.isfinite(scores).any())


def _is_skewed(column: Array) -> bool:
    def skew(x: Array) -> float:
        return abs(float(np.mean((x - x.mean()) ** 3) / x.std() ** 3))

    values = column[np.isfinite(column)]
    if not len(values) or values.min() <= 0 or np.ptp(values) <= 1e-6 * values.max():
        return False
    return skew(np.log(values)) < skew(values) / 2


def _only(slates: Slates, features: list[int], skewed: list[int]) -> Slates:
    table = slates.item_features
    if table is None or (len(features) == table.shape[2] and not skewed):
        return slates
    categories = [k for k, j in enumerate(features) if j in slates.categorical_features]
    table = (table[0] if table.strides[0] == 0 else table)[..., features]
    logged = [features.index(j) for j in skewed]
    table[..., logged] = np.log(np.maximum(table[..., logged], 1e-300))
    return slates.replace(item_features=table, categorical_features=categories)
