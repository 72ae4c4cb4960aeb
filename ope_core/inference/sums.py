"""How a tally keeps its sums: as columns of one matrix, with a row for each bucket in use.

Many columns are equal: those of caps that cut nothing, the logged rewards beside every policy, the
baseline inside every tally. So tallies may share a matrix that holds each once, and then they are
added up together at the cost of the distinct columns alone.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.hashing import BUCKETS

Shapes = tuple[tuple[str, tuple[int, ...]], ...]
_CACHED = 16_000  # values that are added at a time, so that they stay in the processor's cache
_SIDE_BY_SIDE = 100_000  # values up to which one product of all terms beats one for each


@dataclass(frozen=True, eq=False)
class Matrix:
    """buckets: (m,) in rising order. values: (m, k), which nothing may change."""

    buckets: Array
    values: Array
    _totals: dict[int, float] = field(default_factory=dict, init=False)

    @cached_property
    def totals(self) -> Array:
        return self.values.sum(axis=0)

    def total(self, column: int) -> float:
        if column not in self._totals:
            self._totals[column] = float(self.values[:, column].sum())
        return self._totals[column]


class Layout:
    """The sums' names and shapes, and where each lies once they are flattened side by side."""

    def __init__(self, shapes: Shapes) -> None:
        self.shapes, self.width = shapes, 0
        self.places: dict[str, Array] = {}
        for name, shape in shapes:
            size = math.prod(shape)
            self.places[name] = np.arange(self.width, self.width + size).reshape(shape)
            self.width += size


layout_of = lru_cache(maxsize=1024)(Layout)


@dataclass(frozen=True, eq=False)
class BucketSums(Mapping[str, Array]):
    """name -> (BUCKETS, ...). columns: for each place of the layout, its column of the matrix."""

    layout: Layout
    matrix: Matrix
    columns: Array

    @classmethod
    def of(cls, buckets: Array, terms: Mapping[str, Array]) -> "BucketSums":
        """Add up the rows of each term by their buckets."""
        used, row_of = _rows([buckets])
        layout, values = _summed(row_of[buckets], len(used), terms)
        return cls(layout, Matrix(used, values), np.arange(layout.width))

    @classmethod
    def of_groups(
        cls, codes: Array, buckets: Array, terms: Mapping[str, Array]
    ) -> "dict[int, BucketSums]":
        """`of` for the rows of each code that occurs, in one pass."""
        keys = codes.astype(np.int64) * BUCKETS + buckets.astype(np.int64)
        cells, rows = np.unique(keys, return_inverse=True)
        layout, values = _summed(rows, len(cells), terms)
        found, starts = np.unique(cells // BUCKETS, return_index=True)
        parts = (np.split(x, starts[1:]) for x in (cells % BUCKETS, values))
        matrices, columns = map(Matrix, *parts), np.arange(layout.width)
        return {code: cls(layout, next(matrices), columns) for code in found.tolist()}

    def __getitem__(self, name: str) -> Array:
        own = self.in_use(name)
        values = np.zeros((BUCKETS, *own.shape[1:]))
        values[self.matrix.buckets] = own
        return values

    def __contains__(self, name: object) -> bool:
        return name in self.layout.places

    def __iter__(self) -> Iterator[str]:
        return iter(self.layout.places)

    def __len__(self) -> int:
        return len(self.layout.places)

    def in_use(self, name: str) -> Array:
        """(m, ...) for the matrix's buckets."""
        return self.matrix.values[:, self._columns_of(name)]

    def total(self, name: str) -> Array:
        return self.matrix.totals[self._columns_of(name)]

    def most(self, name: str) -> float:
        """The largest total among a sum's columns, at a cost that suits a wide matrix."""
        columns = set(self._columns_of(name).ravel().tolist())
        return max((self.matrix.total(column) for column in columns), default=0.0)

    def alike(self, one: str, other: str) -> bool:
        """Whether two sums are equal in every bucket, but for rounding."""
        if other not in self or self.layout.places[one].shape != self.layout.places[other].shape:
            return False
        if (self._columns_of(one) == self._columns_of(other)).all():
            return True
        return np.allclose(self.in_use(one), self.in_use(other), 1e-9, 1e-12)

    def renamed(self, rename: Callable[[str], str | None]) -> "BucketSums":
        """Without the sums that get no name. The matrix is shared."""
        kept = {new: at for name, at in self.layout.places.items() if (new := rename(name))}
        layout = layout_of(tuple((name, at.shape) for name, at in kept.items()))
        return BucketSums(layout, self.matrix, self.columns[_flat(list(kept.values()))])

    def rolled(self, shift: int) -> "BucketSums":
        buckets = (self.matrix.buckets + shift) % BUCKETS
        order = buckets.argsort()
        matrix = Matrix(buckets[order], self.matrix.values[order])
        return BucketSums(self.layout, matrix, self.columns)

    def beside(self, other: "BucketSums") -> "BucketSums":
        """With further sums, under other names."""
        ours, theirs = self.matrix, other.matrix
        if not np.array_equal(ours.buckets, theirs.buckets):
            return added([[self, other]])[0]
        matrix = Matrix(ours.buckets, np.hstack([ours.values, theirs.values]))
        columns = np.concatenate([self.columns, other.columns + ours.values.shape[1]])
        return BucketSums(layout_of(self.layout.shapes + other.layout.shapes), matrix, columns)

    def _columns_of(self, name: str) -> Array:
        return self.columns[self.layout.places[name]]


NO_SUMS = BucketSums(layout_of(()), Matrix(np.arange(0), np.zeros((0, 0))), np.arange(0))


def added(sums: Sequence[Sequence[BucketSums]]) -> list[BucketSums]:
    """The total of each sequence, all in one matrix. What a term lacks counts as 0."""
    layouts = [_covering(tuple(dict.fromkeys(term.layout for term in terms))) for terms in sums]
    edges = np.cumsum([0, *(layout.width for layout in layouts)]).tolist()
    # For each matrix, the column that it adds to each place, or -1. A total may hold one twice.
    sources: dict[tuple[Matrix, int], Array] = {}
    for terms, layout, start, end in zip(sums, layouts, edges, edges[1:], strict=False):
        seen: Counter[Matrix] = Counter()
        for term in terms:
            seen[term.matrix] += 1
            if (source := (term.matrix, seen[term.matrix])) not in sources:
                sources[source] = np.full(edges[-1], -1)
            sources[source][start:end][_placed(term.layout, layout)] = term.columns
    if not edges[-1]:
        return [BucketSums(layout, NO_SUMS.matrix, NO_SUMS.columns) for layout in layouts]
    distinct, columns = _distinct_columns(np.stack(list(sources.values())))
    total = _gathered([matrix for matrix, _ in sources], distinct)
    spans = zip(layouts, edges, edges[1:], strict=False)
    return [BucketSums(layout, total, columns[start:end]) for layout, start, end in spans]


def _summed(rows: Array, size: int, terms: Mapping[str, Array]) -> tuple[Layout, Array]:
    """(size, width) the terms side by side, with each slate added to its row."""
    from scipy.sparse import csc_array

    layout, n = layout_of(tuple((name, x.shape[1:]) for name, x in terms.items())), len(rows)
    membership = csc_array((np.ones(n), rows, np.arange(n + 1)), (size, n))
    flat = [x.reshape(n, layout.places[name].size) for name, x in terms.items()]
    if n * layout.width <= _SIDE_BY_SIDE:
        return layout, membership @ np.concatenate([np.empty((n, 0)), *flat], axis=1)

    def of(x: Array) -> Array:
        if x.flags.f_contiguous:  # the product would copy it first
            return np.array([np.bincount(rows, column, size) for column in x.T]).reshape(-1, size).T
        return membership @ x

    values = np.empty((size, layout.width))
    return layout, np.concatenate([of(x) for x in flat], axis=1, out=values)


def _gathered(matrices: Sequence[Matrix], columns: Array) -> Matrix:
    """Σ_i matrices[i][:, columns[i]], by bucket."""
    used, row_of = _rows([matrix.buckets for matrix in matrices])
    width = columns.shape[1]
    as_they_are = (columns == np.arange(width)).all(axis=1)
    total = None
    for matrix, own, in_order in zip(matrices, columns, as_they_are, strict=True):
        values = matrix.values
        if not values.size:
            continue
        if not in_order or values.shape[1] != width:
            values = values.take(own, axis=1, mode="clip")
            values[:, own < 0] = 0.0
        if total is None and len(values) == len(used):
            total = values.copy() if values is matrix.values else values
        elif total is None:
            total = np.zeros((len(used), width))
            total[row_of[matrix.buckets]] = values
        elif len(values) == len(used):
            total += values
        else:
            rows = row_of[matrix.buckets]
            for start in range(0, len(rows), step := _CACHED // width + 1):
                total[rows[start : start + step]] += values[start : start + step]
    return Matrix(used, np.zeros((len(used), width)) if total is None else total)


def _distinct_columns(table: Array) -> tuple[Array, Array]:
    """The table's distinct columns, sorted, and which of them each column is."""
    order = np.lexsort(table[::-1])
    table = table[:, order]
    first = np.concatenate([[True], (table[:, 1:] != table[:, :-1]).any(axis=0)])
    which = np.empty_like(order)
    which[order] = first.cumsum() - 1
    return table[:, first], which


def _rows(buckets: Sequence[Array]) -> tuple[Array, Array]:
    """The buckets that any holds, and (BUCKETS,) each one's row among those."""
    held = np.zeros(BUCKETS, dtype=bool)
    for own in buckets:
        held[own] = True
    return np.flatnonzero(held), held.cumsum() - 1


@lru_cache(maxsize=1024)
def _covering(layouts: tuple[Layout, ...]) -> Layout:
    """Every name, at its largest shape. Only an axis of positions can differ."""
    shapes: dict[str, tuple[int, ...]] = {}
    for layout in layouts:
        for name, shape in layout.shapes:
            shapes[name] = tuple(map(max, shape, shapes.get(name, shape)))
    return layout_of(tuple(shapes.items()))


@lru_cache(maxsize=1024)
def _placed(inner: Layout, outer: Layout) -> Array | slice:
    if inner is outer:
        return slice(None)
    corners = {name: tuple(map(slice, shape)) for name, shape in inner.shapes}
    return _flat([outer.places[name][corner] for name, corner in corners.items()])


def _flat(places: Sequence[Array]) -> Array:
    return np.concatenate([np.arange(0), *(at.ravel() for at in places)])
