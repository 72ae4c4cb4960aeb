"""Exposures under a softmax without repeats. Importing this module imports numba.

It is the integral of `policies.plackett_luce`, summed over the draws before it is taken. A pass
from the last candidate carries the attention back through the clocks that may ring first, and a
pass from the first carries their count, so all candidates cost O(candidates × slots) a node.
"""

import math

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.compiled import compiled
from ope_core.policies.plackett_luce import (
    NODES,
    RUNG,
    SILENT,
    _add_clock,
    _clear,
    _log_rate_left,
    _rate,
    _ring,
)


def softmax_exposures(logits: Array, attention: Array) -> Array:
    """(n, A) Σ_k attention[i, k] P(the item comes at draw k)."""
    width, depth = logits.shape[1], attention.shape[1]
    out = np.zeros(logits.shape)
    _integrate(
        np.array(logits, order="C"),
        np.array(attention, dtype=np.float64, order="C"),
        out,
        np.empty((width, NODES)),
        np.zeros((width + 1, depth + 1, NODES)),
        np.empty((depth, NODES)),
        np.empty((2, NODES)),
    )
    return out


@compiled
def _integrate(
    logits: Array, attention: Array, out: Array, q: Array, due: Array, counts: Array, grid: Array
) -> None:
    """Add the integrals to `out`. The arguments after it are work space."""
    nodes, depth, t, dt = q.shape[1], attention.shape[1], grid[0], grid[1]
    step = min(0.3, 0.78 / math.sqrt(depth))
    for row in range(len(logits)):
        logit = logits[row]
        log_total = _log_rate_left(logit, -math.inf) if logit.max() > -math.inf else math.inf
        if log_total == math.inf:
            continue
        for a in range(len(logit)):
            out[row, a] = attention[row, 0] * math.exp(logit[a] - log_total)
        knee = -1 - log_total
        u = knee - 2.1
        while u < math.inf:
            for node in range(nodes):
                warp = math.exp(knee - u - step * node)
                t[node] = math.exp(step * node - warp)
                dt[node] = t[node] * (1 + warp) * step
            _ring(logit, u, t, q)
            _carry_back(attention[row], q, due)
            _clear(counts, depth)
            for a in range(len(logit)):
                if q[a, nodes - 1] == 0:
                    continue
                rate = _rate(logit[a], u)
                if rate * t[0] < RUNG:
                    out[row, a] += rate * _area(counts, due[a + 1], q[a], dt)
                _add_clock(counts, q[a], depth)
            if counts[:, nodes - 1].sum() < 1e-10:
                break
            u += step * nodes
            log_left = _log_rate_left(logit, u)
            if log_left + u < SILENT:
                knee = -1 - log_left
                u = knee - 3


@compiled
def _carry_back(attention: Array, q: Array, due: Array) -> None:
    """due[a, k]: the attention to expect with k clocks rung, and those of a and later to come."""
    width, nodes = q.shape
    for k in range(1, len(attention)):  # the first draw has a closed form
        for node in range(nodes):
            due[width, k, node] = attention[k]
    for a in range(width - 1, 0, -1):
        here, later, rung = due[a], due[a + 1], q[a]
        for k in range(len(attention)):
            for node in range(nodes):
                here[k, node] = later[k, node] + rung[node] * (later[k + 1, node] - later[k, node])


@compiled
def _area(counts: Array, due: Array, q: Array, dt: Array) -> float:
    area = 0.0
    for k in range(len(counts)):
        for node in range(len(q)):
            area += dt[node] * (1 - q[node]) * counts[k, node] * due[k, node]
    return area
