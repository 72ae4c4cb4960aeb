"""A compiled loop of the probes. Importing this module imports numba."""

import math

from ope_core.data.arrays import Array
from ope_core.data.compiled import compiled


@compiled
def halves(values: Array, exists: Array, shown: Array, out: Array) -> None:
    """Set in out (n, 2) the chance of the `shown` item in a uniform draw from the candidates above
    their row's mean, or in one from the others. Rows with a value missing are left alone."""
    for row in range(len(values)):
        total, count, above = 0.0, 0, 0
        for a in range(values.shape[1]):
            total += values[row, a] if exists[row, a] else 0.0
            count += exists[row, a]
        if not (math.isfinite(total) and exists[row, shown[row]]):
            continue
        bar = total / count + 1e-9 * abs(total / count)
        for a in range(values.shape[1]):
            above += exists[row, a] & (values[row, a] > bar)
        if values[row, shown[row]] > bar:
            out[row, 0] = 1 / above
        else:
            out[row, 1] = 1 / (count - above)
