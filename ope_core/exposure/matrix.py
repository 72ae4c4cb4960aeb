"""A design matrix with a row for each slot, kept in blocks so that it is never spelt out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from ope_core.data.arrays import Array

AT_ONCE = 400  # slates spelt out, which stay in the processor's cache


class _Weights:
    """(k, n, L) weights of the slots, and their sums for the columns that slots share."""

    def __init__(self, values: Array) -> None:
        self.values = values

    @cached_property
    def by_slate(self) -> Array:
        return self.values @ np.ones(self.values.shape[2])

    @cached_property
    def by_position(self) -> Array:
        return np.ones(self.values.shape[1]) @ self.values


@dataclass(frozen=True)
class Block:
    """Some columns, and for each the name of the group whose prior it shares.

    values: (p, n, L) numbers for each slot; (p, n, 1) or (p, 1, L) where they are shared.
    """

    values: Array
    groups: Sequence[str]

    def times(self, beta: Array) -> Array:
        return (beta @ _flat(self.values)).reshape(self.values.shape[1:])

    def sums(self, weights: _Weights) -> Array:
        _, n, slots = self.values.shape
        if (n, slots) == weights.values.shape[1:]:
            return (_flat(self.values) @ _flat(weights.values).T).T
        if n == weights.values.shape[1]:
            return weights.by_slate @ self.values[:, :, 0].T
        return weights.by_position @ (self.values[:, 0] * np.ones(weights.values.shape[2])).T

    def take(self, rows: slice) -> "Block":
        return self if self.values.shape[1] == 1 else type(self)(self.values[:, rows], self.groups)

    def fill(self, out: Array) -> None:
        out[:] = self.values


@dataclass(frozen=True)
class OneHot(Block):
    """values: (columns, n, L) codes, each of which sets one column to 1. Code -1 sets none."""

    def times(self, beta: Array) -> Array:
        terms = np.append(beta, 0.0).take(self.values)
        return terms[0] if len(terms) == 1 else terms.sum(axis=0)

    def sums(self, weights: _Weights) -> Array:
        out = np.zeros((len(weights.values), len(self.groups) + 1))
        for codes in _flat(self.values) + 1:
            out += [np.bincount(codes, w, out.shape[1]) for w in _flat(weights.values)]
        return out[:, 1:]

    def fill(self, out: Array) -> None:
        out[:] = 0.0
        for codes in self.values:
            rows, slots = np.nonzero(codes >= 0)
            out[codes[rows, slots], rows, slots] = 1.0


class Matrix:
    """`centre` (p, L), if given, is taken off each column, by position."""

    def __init__(self, blocks: Sequence[Block], centre: Array | None = None) -> None:
        self.blocks, self.centre = [block for block in blocks if block.groups], centre
        self.groups = [name for block in self.blocks for name in block.groups]
        ends = accumulate((len(block.groups) for block in self.blocks), initial=0)
        self._columns = [slice(*edges) for edges in pairwise(ends)]

    def behind(self, blocks: Sequence[Block]) -> "Matrix":
        """With `blocks` as further columns in front."""
        count = sum(len(block.groups) for block in blocks)
        if (centre := self.centre) is not None:
            centre = np.vstack([np.zeros((count, centre.shape[1])), centre])
        return Matrix([*blocks, *self.blocks], centre)

    def take(self, rows: slice) -> "Matrix":
        return Matrix([block.take(rows) for block in self.blocks], self.centre)

    def parts(self, beta: Array) -> list[Array]:
        """Each block's term of X β, not centred."""
        return [
            block.times(beta[own]) for block, own in zip(self.blocks, self._columns, strict=True)
        ]

    def times(self, beta: Array) -> Array:
        """(n, L) X β."""
        centre = np.zeros((1, 1)) if self.centre is None else -(beta @ self.centre)[None]
        return added([centre, *self.parts(beta)])

    def sums(self, weights: Array) -> Array:
        """(k, p) Xᵀ w for each of `weights` (k, n, L)."""
        given = _Weights(weights)
        sums = np.hstack([block.sums(given) for block in self.blocks])
        return sums if self.centre is None else sums - given.by_position @ self.centre.T

    def fill(self, out: Array) -> None:
        """Spell out the columns in `out` (p, n, L)."""
        for block, own in zip(self.blocks, self._columns, strict=True):
            block.fill(out[own])
        if self.centre is not None:
            centred = np.flatnonzero(self.centre.any(axis=1))
            own = slice(centred.min(initial=len(out)), centred.max(initial=0) + 1)
            out[own] -= self.centre[own, None]

    def gram(self, weights: Array) -> Array:
        """(p, p) Xᵀ W X over the first slates, as many as `weights` (m, L) has."""
        n, p, roots = len(weights), len(self.groups), np.sqrt(weights)
        gram = np.zeros((p, p))
        for start in range(0, n, AT_ONCE):
            rows = slice(start, min(start + AT_ONCE, n))
            self.take(rows).fill(x := np.empty((p, *roots[rows].shape)))
            x *= roots[rows]
            gram += _flat(x) @ _flat(x).T
        return gram


class Stack:
    """A matrix in parts, each with the rows that it stands for."""

    def __init__(self, parts: Sequence[tuple[slice, Matrix]]) -> None:
        self.parts, self.groups = parts, parts[0][1].groups

    def head(self, count: int) -> "Stack":
        """The first slates."""
        parts = [(rows, x) for rows, x in self.parts if rows.start < count]
        rows, last = parts.pop()
        return Stack([*parts, (slice(rows.start, count), last.take(slice(count - rows.start)))])

    def times(self, beta: Array) -> Array:
        return np.vstack([x.times(beta) for _, x in self.parts])

    def gram(self, weights: Array) -> Array:
        return np.sum([x.gram(weights[rows]) for rows, x in self.head(len(weights)).parts], axis=0)


def added(parts: Sequence[Array]) -> Array:
    """The sum of arrays that broadcast, in which each shape is broadcast only once."""
    by_shape: dict[tuple[int, ...], Array] = {}
    for part in parts:
        by_shape[part.shape] = by_shape[part.shape] + part if part.shape in by_shape else part
    first, *others = sorted(by_shape.values(), key=np.size)
    return sum(others, first)


def _flat(values: Array) -> Array:
    return values.reshape(len(values), values[0].size)
