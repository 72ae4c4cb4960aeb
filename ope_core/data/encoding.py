"""Context and item columns as model inputs."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ope_core.data.arrays import Array, divide, pick
from ope_core.data.hashing import mix
from ope_core.data.slates import Slates
from ope_core.errors import InputError

# Of a wide table the last columns stay as they are, as a regressor's scores lie there.
KEPT = 8
COMPONENTS = 16  # and the others are reduced to this many principal components
CONTEXT_LEVELS = 64
ITEM_LEVELS = 400
HASH_BITS = 13  # of the table that finds a level, as a binary search is several times slower
RAREST = 10  # a level seen fewer times is treated as unknown


@dataclass(frozen=True)
class Numbers:
    """Numeric columns, clipped to their range in the sample and standardised. Missing reads 0."""

    columns: Array
    bounds: Array
    mean: Array
    scale: Array
    components: Array  # (leading columns, COMPONENTS), or empty

    @classmethod
    def fit(cls, table: Array, categorical: tuple[int, ...]) -> "Numbers":
        by_column = np.ascontiguousarray(table.T)  # numpy is slow down the rows
        known = [column[np.isfinite(column)] for column in by_column]
        low = np.array([values.min(initial=np.inf) for values in known])
        high = np.array([values.max(initial=-np.inf) for values in known])
        columns = np.setdiff1d(np.flatnonzero(low < high), categorical).astype(np.int64)
        mean = np.array([known[j].mean() for j in columns])
        scale = np.array([known[j].std() for j in columns])
        bounds = np.stack([low[columns], high[columns]])
        components = np.empty((0, 0))
        if len(columns) > KEPT + COMPONENTS:
            values = np.where(np.isfinite(table), table, np.nan)[:, columns]
            wide = np.nan_to_num(divide(values - mean, scale))[:, :-KEPT]
            variances, vectors = np.linalg.eigh(wide.T @ wide / len(wide))
            spread = np.sqrt(np.maximum(variances[-COMPONENTS:], 1.0))
            components = vectors[:, -COMPONENTS:] / spread
        return cls(columns, bounds, mean, divide(1.0, scale), components)

    @property
    def width(self) -> int:
        return len(self.columns) - len(self.components) + self.components.shape[1]

    def __call__(self, table: Array) -> Array:
        values = (
            table.copy() if len(self.columns) == table.shape[-1] else table.take(self.columns, -1)
        )
        # A row's candidates are taken together, as numpy is slow along a short last axis.
        count = math.prod(values.shape[1:-1])
        rows = values.reshape(len(values), count * len(self.columns))
        low, high, mean, scale = np.tile([*self.bounds, self.mean, self.scale], count)
        np.minimum(np.maximum(rows, low, out=rows), high, out=rows)
        rows -= mean
        rows *= scale
        values[np.isnan(values)] = 0.0
        if self.components.size:
            leading = len(self.components)
            reduced = values[..., :leading] @ self.components
            values = np.concatenate([reduced, values[..., leading:]], axis=-1)
        return values


@dataclass(frozen=True)
class Levels:
    """The commonest (column, code) pairs, numbered from the most frequent. Others read -1."""

    keys: Array  # sorted
    ranks: Array
    counts: Array  # by rank
    columns: Array  # by rank

    @classmethod
    def fit(cls, codes: Array, most: int, rarest: float = RAREST) -> "Levels":
        keys, first, counts = np.unique(_keys(codes), return_index=True, return_counts=True)
        order = np.argsort(-counts, kind="stable")[:most]
        order = order[(counts[order] >= rarest) & (counts[order] < len(codes))]
        ranks = np.argsort(keys[order])
        return cls(keys[order][ranks], ranks, counts[order], first[order] % max(codes.shape[1], 1))

    def __len__(self) -> int:
        return len(self.keys)

    def __call__(self, codes: Array) -> Array:
        if not len(self):
            return np.full(codes.shape, -1)
        keys = _keys(codes)
        at = self._by_hash.take(_hashed(keys))
        shared = at < 0
        at[shared] = np.searchsorted(self.keys, keys[shared]).clip(max=len(self) - 1)
        return np.where(self.keys.take(at) == keys, self.ranks.take(at), -1)

    @cached_property
    def _by_hash(self) -> Array:
        """The place of the only key that may have each hash, or -1 if several have it."""
        hashes, places = _hashed(self.keys), np.zeros(2**HASH_BITS, dtype=np.intp)
        places[hashes] = np.where(np.bincount(hashes)[hashes] > 1, -1, np.arange(len(self)))
        return places


@dataclass(frozen=True)
class Encoder:
    context_numbers: Numbers
    context_levels: Levels
    item_numbers: Numbers
    item_levels: Levels  # column 0 is the item's id
    shape: Array  # context columns, item feature columns, categorical item features

    @classmethod
    def fit(cls, sample: Slates, levels: int = ITEM_LEVELS, share: float = 0.0) -> "Encoder":
        """Up to so many `levels` of items are kept, if each fills that `share` of the slots."""
        features = _features(sample)
        rows = min(len(features), 1 + 4_000_000 // max(features[0].size, 1))
        table = features[:rows].reshape(rows * features.shape[1], features.shape[2])
        if rows > 1 and sample.candidates is not None:
            table = table[sample.candidates[:rows].ravel()]
        codes = item_codes(sample)
        codes = np.broadcast_to(codes, (len(sample), *codes.shape[1:]))
        shown = pick_rows(codes, sample.items)[sample.filled]
        return cls(
            Numbers.fit(sample.context, sample.categorical),
            Levels.fit(_codes(sample.context[:, sample.categorical]), CONTEXT_LEVELS),
            Numbers.fit(table, sample.categorical_features),
            Levels.fit(shown, levels, max(share * len(shown), RAREST)),
            _shape(sample),
        )

    def context(self, slates: Slates) -> tuple[Array, Array]:
        """(n, numbers) and the one-hot (n, levels)."""
        if not np.array_equal(_shape(slates), self.shape):
            raise InputError(
                "The Q model was fitted on other columns: it expects "
                f"{self.shape[0]} of context and {self.shape[1]} of item features, but the slates "
                f"have {slates.context.shape[1]} and {_shape(slates)[1]}. Fit it again."
            )
        hot = np.zeros((len(slates), len(self.context_levels) + 1))
        ranks = self.context_levels(_codes(slates.context[:, slates.categorical]))
        np.put_along_axis(hot, ranks, 1.0, axis=1)  # -1 lands in the spare last column
        return self.context_numbers(slates.context), hot[:, :-1]

    def items(self, slates: Slates) -> tuple[Array, Array]:
        """(n, A, numbers) and the ranks (n, A, levels); n is 1 for what all slates share."""
        return self.item_numbers(_features(slates)), self.item_levels(item_codes(slates))


def candidate_mask(slates: Slates) -> Array:
    """(n, A) which candidates exist."""
    if slates.candidates is None:
        return np.broadcast_to(True, (len(slates), _width(slates)))
    return slates.candidates


def item_ids(slates: Slates) -> Array:
    """(n, A) each candidate's id."""
    if slates.item_ids is None:
        return np.broadcast_to(np.arange(_width(slates)), (len(slates), _width(slates)))
    return slates.item_ids


def shown_ids(slates: Slates) -> Array:
    """(n, L) the id of each shown item."""
    return slates.items if slates.item_ids is None else pick(slates.item_ids, slates.items)


def pick_rows(table: Array, items: Array) -> Array:
    """table[i, items[i, j], :], where a leading axis of 1 serves every row."""
    n, width, depth = table.shape
    starts = np.arange(len(items))[:, None] * width if n > 1 else 0
    if not table.flags.c_contiguous:
        return table[starts // width, np.maximum(items, 0)]
    return table.reshape(n * width, depth).take(starts + np.maximum(items, 0), axis=0)


def _width(slates: Slates) -> int:
    return slates.n_candidates or int(slates.items.max(initial=0)) + 1


def _shape(slates: Slates) -> Array:
    widths = slates.context.shape[1], _features(slates).shape[2], len(slates.categorical_features)
    return np.array(widths)


def _once(array: Array) -> Array:
    """The first row alone, if the array is one catalogue viewed by every slate."""
    return array[:1] if array.strides[0] == 0 else array


def _features(slates: Slates) -> Array:
    if slates.item_features is None:
        return np.empty((1, _width(slates), 0))
    return _once(slates.item_features)


def item_codes(slates: Slates) -> Array:
    """(n, A, 1 + categories) each candidate's id and categories; n is 1 if slates share them."""
    if not slates.categorical_features:
        return _once(item_ids(slates))[..., None]
    categories = _codes(_features(slates)[..., slates.categorical_features])
    columns = np.broadcast_arrays(_once(item_ids(slates)), *np.moveaxis(categories, -1, 0))
    return np.stack(columns, axis=-1)


def _codes(values: Array) -> Array:
    """Category codes as integers: their bit patterns, with one for all missing values."""
    return np.where(np.isnan(values), np.inf, values + 0.0).view(np.int64)


def _keys(codes: Array) -> Array:
    return codes.astype(np.uint64) ^ mix(np.arange(codes.shape[-1]))


def _hashed(keys: Array) -> Array:
    return (keys * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(64 - HASH_BITS)).view(np.int64)
