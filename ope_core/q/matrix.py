"""The slot model's design matrix. Columns that are seldom 0 are kept dense, for BLAS."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ope_core.data.arrays import Array
from ope_core.data.lanes import LANES, table
from ope_core.q import kernels
from ope_core.q.design import Design

DENSE = 0.25  # the share of rows in which a dense column is not 0
TRIED = 200  # slates on which that is measured
AT_ONCE = 512  # rows, which stay in the processor's cache


@dataclass(frozen=True)
class SlotMatrix:
    """X, with a row for each filled slot. `sparse` has all columns, and is 0 in the dense ones."""

    dense: Array
    columns: Array  # which those are
    sparse: csr_array

    @classmethod
    def of(cls, design: Design, inputs: tuple[Array, ...], items: Array) -> "SlotMatrix":
        given, size = (inputs, design.columns, design.width), len(design.groups)
        _, (_, used, starts) = kernels.design(*given, items[:TRIED], np.arange(0))
        columns = np.flatnonzero(np.bincount(used, minlength=size) > DENSE * len(starts))
        dense, csr = kernels.design(*given, items, columns)
        return cls(dense, columns, csr_array(csr, shape=(len(dense), size)))

    def take(self, rows: Array) -> "SlotMatrix":
        return SlotMatrix(self.dense[rows], self.columns, self.sparse[rows])

    def times(self, beta: Array) -> Array:
        """X β, for (p,) or (p, k)."""
        return self.dense @ beta[self.columns] + self.sparse @ beta

    def sums(self, weights: Array) -> Array:
        """Xᵀ w, for (rows,) or (rows, k)."""
        sums = self.sparse.T @ weights
        sums[self.columns] += (weights.T @ self.dense).T
        return sums

    def squares(self, weights: Array) -> Array:
        """The diagonal of Xᵀ diag(weights) X."""
        x = self.sparse
        sums = csr_array((x.data**2, x.indices, x.indptr), shape=x.shape).T @ weights
        sums[self.columns] += np.einsum("i,ij,ij->j", weights, self.dense, self.dense)
        return sums

    def gram(self, weights: Array) -> Array:
        """Xᵀ diag(weights) X. Rows of weight 0 cost nothing."""
        x, (_, size), count = self.sparse, self.sparse.shape, len(self.columns)
        half, inner, blocks = np.zeros((size, size)), np.zeros((count, count)), -(-count // LANES)
        in_lanes, across = table(AT_ONCE, blocks), table(size, blocks)
        used, csr = np.flatnonzero(weights), (x.data, x.indices, x.indptr)
        for start in range(0, len(used), AT_ONCE):
            rows = used[start : start + AT_ONCE]
            roots, scaled = (
                np.sqrt(weights[rows]),
                in_lanes.reshape(AT_ONCE, -1)[: len(rows), :count],
            )
            np.multiply(self.dense.take(rows, axis=0), roots[:, None], out=scaled)
            kernels.sparse_gram(csr, rows, roots, in_lanes, half, across)
            inner += scaled.T @ scaled
        half[:, self.columns] += across.reshape(size, -1)[:, :count]
        half[np.ix_(self.columns, self.columns)] += inner / 2
        return half + half.T
