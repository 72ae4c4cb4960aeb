"""A design matrix with a row for each slot, kept in blocks so that it is never spelt out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ope_core.data.arrays import Array


@dataclass(frozen=True)
class Block:
    """Some columns, and for each the name of the group whose prior it shares.

    values: (p, n, L) numbers for each slot; (p, n, 1) or (p, 1, L) where they are shared.
    """

    values: Array
    groups: Sequence[str]

    def times(self, beta: Array) -> Array:
        return np.tensordot(beta, self.values, axes=1)

    def sums(self, weights: Array) -> Array:
        shared = tuple(axis for axis in (1, 2) if self.values.shape[axis] < weights.shape[axis])
        weights = weights.sum(axis=shared, keepdims=True) if shared else weights
        return np.tensordot(weights, self.values, axes=([1, 2], [1, 2]))

    def head(self, count: int) -> "Block":
        return replace(self, values=np.ascontiguousarray(self.values[:, :count]))

    def fill(self, out: Array) -> None:
        out[:] = self.values[:, : out.shape[1]]


@dataclass(frozen=True)
class OneHot(Block):
    """values: (columns, n, L) codes, each of which sets one column to 1. Code -1 sets none."""

    def times(self, beta: Array) -> Array:
        return np.append(beta, 0.0)[self.values].sum(axis=0)

    def sums(self, weights: Array) -> Array:
        out = np.zeros((len(weights), len(self.groups) + 1))
        for codes in self.values.reshape(len(self.values), weights[0].size) + 1:
            out += [np.bincount(codes, w.ravel(), out.shape[1]) for w in weights]
        return out[:, 1:]

    def fill(self, out: Array) -> None:
        out[:] = 0.0
        for codes in self.values[:, : out.shape[1]]:
            rows, slots = np.nonzero(codes >= 0)
            out[codes[rows, slots], rows, slots] = 1.0


class Matrix:
    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = [block for block in blocks if block.groups]
        self.groups = [name for block in self.blocks for name in block.groups]
        self._ends = np.cumsum([len(block.groups) for block in self.blocks])[:-1]

    def parts(self, beta: Array) -> list[Array]:
        """Each block's term of X β."""
        pairs = zip(self.blocks, np.split(beta, self._ends), strict=True)
        return [block.times(part) for block, part in pairs]

    def times(self, beta: Array) -> Array:
        """(n, L) X β."""
        return sum(self.parts(beta), np.zeros((1, 1)))

    def sums(self, weights: Array) -> Array:
        """(k, p) Xᵀ w for each of `weights` (k, n, L)."""
        return np.hstack([block.sums(weights) for block in self.blocks])

    def gram(self, weights: Array) -> Array:
        """(p, p) Xᵀ W X over the first slates, as many as `weights` (m, L) has."""
        x = np.empty((len(self.groups), *weights.shape))
        for block, out in zip(self.blocks, np.split(x, self._ends), strict=True):
            block.fill(out)
        x *= np.sqrt(weights)
        flat = x.reshape(len(x), -1)
        return flat @ flat.T
