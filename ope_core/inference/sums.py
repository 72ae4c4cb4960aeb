"""A tally's sums: for each name an array, with a row for each bucket in use.

Nothing may change such an array, so tallies are free to share one.
"""

from collections.abc import Mapping

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.hashing import BUCKETS

Arrays = Mapping[str, Array]


def summed(codes: Array, buckets: Array, terms: Arrays) -> dict[int, tuple[Array, Arrays]]:
    """For each of `codes` (n,), its buckets in use and its slates' `terms` added up by bucket."""
    from scipy.sparse import csc_array

    n, keys = len(codes), codes.astype(np.int64) * BUCKETS + buckets.astype(np.int64)
    if not n:
        return {}
    cells, rows = np.unique(keys, return_inverse=True)
    membership = csc_array((np.ones(n), rows, np.arange(n + 1)), (len(cells), n))

    def of(x: Array) -> Array:
        flat = x if x.ndim < 3 else x.reshape(n, -1)
        return (membership @ flat).reshape(len(cells), *x.shape[1:])

    sums = {name: of(x) for name, x in terms.items()}
    found, starts = np.unique(cells // BUCKETS, return_index=True)
    parts = map(slice, starts, [*starts[1:], None])
    return {
        code: (cells[own] % BUCKETS, {name: x[own] for name, x in sums.items()})
        for code, own in zip(found.tolist(), parts, strict=True)
    }


def spread(values: Array, rows: Array, size: int) -> Array:
    """`size` rows, with `values` at the rising `rows` and 0 elsewhere."""
    if len(rows) == size:
        return values
    table = np.zeros((size, *values.shape[1:]))
    table[rows] = values
    return table


def widened(one: Array, other: Array, fill: float) -> tuple[Array, Array]:
    """Both with as many positions as the longer one has."""
    if one.shape[1:] == other.shape[1:]:
        return one, other
    shape = np.maximum(one.shape[1:], other.shape[1:])

    def of(x: Array) -> Array:
        gaps = [(0, 0), *((0, gap) for gap in shape - x.shape[1:])]
        return np.pad(x, gaps, constant_values=fill)

    return of(one), of(other)
