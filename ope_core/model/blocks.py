"""A design matrix that is kept as blocks of columns, and seldom spelt out.

The p columns of a block lie on one of two grids, for n requests:

    candidates    (p, n, A). `at` gathers them into the slots of some slates
    slots         (p, L, n). The requests come last, as loops are quick only along a long axis

An axis has length 1 where the values are the same all along it. Coefficients are (p, n), because
each request is scored by the fit of its own fold.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import accumulate, pairwise

import numpy as np

from ope_core.data.arrays import Array
from ope_core.errors import InputError
from ope_core.model import kernels

REAL = np.float32  # of the columns: it halves their cost, and sums over slates are doubles


class Reach(IntEnum):
    """How much of a slate some columns read."""

    SLOT = 0
    ABOVE = 1
    SLATE = 2


@dataclass(frozen=True)
class Block:
    """Some columns, and for each the name of the group whose prior it shares."""

    values: Array
    groups: Sequence[str]
    reach: Reach = Reach.SLOT

    def at(self, items: Array) -> "Block":
        """From the candidates to the slots that hold `items` (n, L)."""
        if self.values.shape[2] == 1 and self.values.dtype == REAL:  # of the request alone
            return Block(self.values.swapaxes(1, 2), self.groups)
        return type(self)(at_slots(self.values, items), self.groups)

    def add_over_candidates(self, beta: Array, out: Array) -> None:
        """Add X β to `out` (n, A)."""
        if self.values.shape[2] == 1:
            out += (self.values[:, :, 0] * beta).sum(axis=0)[:, None]
        else:
            kernels.add_candidate_products(self.values, beta, out)

    def add_over_slots(self, beta: Array, out: Array) -> None:
        """Add X β to `out` (L, n)."""
        if self.values.shape[1:] == out.shape:
            kernels.add_products(self.values, beta, out)
        elif self.values.shape[2] == 1:
            out += self.values[:, :, 0].T @ beta
        else:
            out += np.einsum("pn,pn->n", self.values[:, 0], beta)

    def add_sums(self, weights: Array, out: Array) -> None:
        """Add each request's Σ w x to `out` (p, n), for `weights` (L, n)."""
        if self.values.shape[1:] == weights.shape:
            kernels.add_weighted(self.values, weights, out)
        elif self.values.shape[2] == 1 and self.values.shape[1] > 1:
            out += self.values[:, :, 0] @ weights
        else:
            out += self.values[:, 0] * weights.sum(axis=0)

    def cells(self, requests: Array, slots: Array) -> Array:
        """(p, cells) spelt out."""
        depth, length, n = self.values.shape
        at = slots * n * (length > 1) + requests * (n > 1)
        return self.values.reshape(depth, length * n).take(at, axis=1, mode="wrap")


class OneHot(Block):
    """values: on the same grids, int32 codes that each set one column to 1. Code -1 sets none."""

    def add_over_candidates(self, beta: Array, out: Array) -> None:
        kernels.add_coded_candidates(self.values, _below_zeros(beta), out)

    def add_over_slots(self, beta: Array, out: Array) -> None:
        kernels.add_coded(self.values, _below_zeros(beta), out)

    def add_sums(self, weights: Array, out: Array) -> None:
        sums = np.zeros((len(out) + 1, out.shape[1]), REAL)
        kernels.add_weights_by_code(self.values, weights, sums)
        out += sums[1:]

    def cells(self, requests: Array, slots: Array) -> Array:
        hot = np.zeros((len(self.groups) + 1, len(slots)), REAL)
        np.put_along_axis(hot, super().cells(requests, slots), 1.0, axis=0)
        return hot[:-1]


class Crossed(Block):
    """Each column of a block times each of `by` (c, n), which describe the request."""

    def __init__(self, block: Block, by: Array, group: str) -> None:
        super().__init__(block.values, [f"{name} × {group}" for name in block.groups for _ in by])
        self._block, self._by, self._group = block, by, group

    def at(self, items: Array) -> Block:
        return Crossed(self._block.at(items), self._by, self._group)

    def add_over_candidates(self, beta: Array, out: Array) -> None:
        self._block.add_over_candidates(self._given_request(beta), out)

    def add_over_slots(self, beta: Array, out: Array) -> None:
        self._block.add_over_slots(self._given_request(beta), out)

    def add_sums(self, weights: Array, out: Array) -> None:
        sums = np.zeros((len(self._block.groups), out.shape[1]), REAL)
        self._block.add_sums(weights, sums)
        out += outer(sums, self._by)

    def cells(self, requests: Array, slots: Array) -> Array:
        return outer(self._block.cells(requests, slots), self._by.take(requests, axis=1))

    def _given_request(self, beta: Array) -> Array:
        """The coefficients of the block's own columns."""
        return np.einsum("pcn,cn->pn", beta.reshape(-1, *self._by.shape), self._by)


class Design:
    """Blocks on one grid, one below the other."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = [block for block in blocks if block.groups]
        ends = list(accumulate((len(block.groups) for block in self.blocks), initial=0))
        self._columns, self.width = [slice(*edges) for edges in pairwise(ends)], ends[-1]

    @property
    def groups(self) -> list[str]:
        return [name for block in self.blocks for name in block.groups]

    def over_candidates(self, beta: Array, candidates: int) -> Array:
        """(n, A) X β."""
        total = np.zeros((beta.shape[1], candidates), REAL)
        for block, own in self._with_coefficients(beta):
            block.add_over_candidates(own, total)
        return total

    def over_slots(self, beta: Array, slots: int) -> Array:
        """(3, L, n) X β of the columns of each `Reach`."""
        totals = np.zeros((len(Reach), slots, beta.shape[1]), REAL)
        for block, own in self._with_coefficients(beta):
            block.add_over_slots(own, totals[block.reach])
        return totals

    def sums(self, weights: Array) -> Array:
        """(p, n) each request's Σ w x, for `weights` (n, L)."""
        sums, weights = np.zeros((self.width, len(weights)), REAL), turned(weights)
        for block, own in zip(self.blocks, self._columns, strict=True):
            block.add_sums(weights, sums[own])
        return sums

    def cells(self, requests: Array, slots: Array, out: Array | None = None) -> Array:
        """(p, cells) spelt out."""
        out = np.empty((self.width, len(slots)), REAL) if out is None else out
        for block, own in zip(self.blocks, self._columns, strict=True):
            out[own] = block.cells(requests, slots)
        return out

    def _with_coefficients(self, beta: Array) -> Iterator[tuple[Block, Array]]:
        if len(beta) != self.width:  # the compiled loops check no bounds
            raise InputError(
                "The Q model was fitted on other columns than these slates and this logging "
                "policy give. Fit it again."
            )
        return zip(self.blocks, (beta[own] for own in self._columns), strict=True)


def outer(left: Array, right: Array) -> Array:
    """(a b, ...) every product of a row of `left` (a, ...) and one of `right` (b, ...)."""
    products = left[:, None] * right
    return products.reshape(len(left) * len(right), *products.shape[2:])


def stacked(*columns: Array) -> Array:
    """Along the first axis, with the others broadcast."""
    grid = np.broadcast_shapes(*(x.shape[1:] for x in columns))
    return np.concatenate([np.broadcast_to(x, (len(x), *grid)) for x in columns], dtype=REAL)


def turned(table: Array, kind: type = REAL) -> Array:
    """With its axes in reverse."""
    return np.ascontiguousarray(table.T, kind)


def at_slots(table: Array, items: Array) -> Array:
    """(f, L, n) of `table` (f, n, A) for `items` (n, L). An empty slot reads 0, or the code -1."""
    out = np.empty((len(table), *items.shape[::-1]), table.dtype)
    empty = table.dtype.type(0 if table.dtype == REAL else -1)
    kernels.gather(table, items.astype(np.int64, copy=False), empty, out)
    return out


def _below_zeros(beta: Array) -> Array:
    return np.vstack([np.zeros_like(beta[:1]), beta])
