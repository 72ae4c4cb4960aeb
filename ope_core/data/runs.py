"""A batch's slates in runs whose sums are kept apart, such as the values of a segment."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ope_core.data.arrays import Array


class Runs:
    """From `codes` (n,), in which equal ones lie together.

    codes: (runs,) each run's. index: (n,) each slate's run.
    """

    def __init__(self, codes: Array) -> None:
        edges = [0, *(np.flatnonzero(np.diff(codes)) + 1).tolist(), len(codes)]
        self._rows = [slice(*pair) for pair in pairwise(edges)]
        self.codes = codes[edges[:-1]]
        self.index = np.repeat(np.arange(len(self._rows)), np.diff(edges))

    def __len__(self) -> int:
        return len(self._rows)

    def each(self, total: Callable[[slice], Array]) -> Array:
        """(runs, ...) the `total` of each run's rows."""
        return np.array([total(rows) for rows in self._rows])
