"""Compiled kernels for softmax without repeats. Importing this module imports numba.

Give item b an exponential clock of rate s_b = exp(logit_b). The order in which the clocks ring is
a Plackett-Luce ranking, so

    P(a comes at draw k) = ∫ s_a exp(-s_a t) P(exactly k others have rung by t) dt.

The count of others is Poisson-binomial: the coefficients of Π_b (1 - q_b + q_b z), with
q_b = 1 - exp(-s_b t). In log t the integrand is smooth and falls off quickly at both ends, so the
trapezoid rule converges geometrically. The cost is O(candidates × slots) a node.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from ope_core.arrays import Array

NODES = 32  # evaluated together, as vector lanes
RUNG = 36.0  # a clock with s t above this has rung, to double precision
SILENT = -30.0  # a clock with log(s t) below this has not


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache beside the package or else in the user's cache folder."""
    # Sums may be reordered, which vectorises them. Infinities keep their meaning.
    options: dict[str, Any] = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable folder at all
        return numba.njit(**options)(function)


def marginals(logits: Array, items: Array, draws: Array) -> Array:
    """(n, m) P(items[i, j] comes at draws[i, j]); 0 for draw -1. A row's largest logit is 0."""
    width, pairs = logits.shape[1], items.shape[1]
    depth = int(draws.max(initial=0)) + 1
    out = np.zeros(items.shape)
    _integrate(
        np.ascontiguousarray(logits),
        np.array(items, dtype=np.int64, order="C"),
        np.array(draws, dtype=np.int64, order="C"),
        out,
        np.empty((width, NODES)),
        np.empty((pairs + 1, depth, NODES)),
        np.empty((depth, NODES)),
        np.empty(NODES),
        np.empty(2 * width, dtype=np.int64),
    )
    return np.minimum(out, 1.0)


def sample(logits: Array, uniforms: Array) -> Array:
    """(n, l) items drawn without repeats by the inverse CDF; -1 once none is left."""
    out = np.full(uniforms.shape, -1)
    logits = np.array(logits, order="C")
    _draw(logits, np.exp(logits), np.array(uniforms, dtype=np.float64, order="C"), out)
    return out


@_compiled
def _rung(x: float) -> float:
    """1 - exp(-x), by a series at x / 256 and eight doublings. Unlike libm's, it vectorises."""
    y = min(x, RUNG) / 256
    q = y * (1 - y * (1 / 2 - y * (1 / 6 - y * (1 / 24 - y * (1 / 120 - y * (1 / 720))))))
    for _ in range(8):
        q *= 2 - q
    return q


@_compiled
def _add_clock(counts: Array, q: Array, depth: int) -> None:
    """Update the distribution `counts` (depth, NODES) of clocks rung for one more clock."""
    for k in range(depth - 1, 0, -1):
        for node in range(NODES):
            counts[k, node] += q[node] * (counts[k - 1, node] - counts[k, node])
    for node in range(NODES):
        counts[0, node] -= q[node] * counts[0, node]


@_compiled
def _integrate(
    logits: Array,
    items: Array,
    draws: Array,
    out: Array,
    q: Array,
    below: Array,
    above: Array,
    growth: Array,
    first: Array,
) -> None:
    """Add the integrals to `out`. The arguments after it are work space."""
    for row in range(len(logits)):
        logit, item, draw = logits[row], items[row], draws[row]
        depth = _index_pairs(logit, item, draw, first)
        if depth == 0:
            continue
        # The integrand narrows as 1 / √depth. This step keeps the rule's error under 1e-7.
        step = min(0.33, 0.78 / math.sqrt(depth))
        total = 0.0
        for a in range(len(logit)):
            total += math.exp(logit[a])
        for node in range(NODES):
            growth[node] = math.exp(step * node)
        # Later draws need two clocks to ring, which before this time has a chance under 1e-8.
        log_t = math.log(1e-4 / total)
        while True:
            log_t = _next_start(logit, item, draw, log_t)
            if log_t == math.inf:
                break
            for a in range(len(logit)):
                rate = math.exp(min(logit[a] + log_t, 5.0))
                for node in range(NODES):
                    q[a, node] = _rung(rate * growth[node])
            _count_from_below(q, item, first, depth, below)
            _clear(above, depth)
            for j in range(len(item)):
                a = item[j]
                if draw[j] < 0 or first[a] != j:
                    continue
                rate = math.exp(min(logit[a] + log_t, 5.0))
                for pair in range(j, first[len(logit) + a] + 1):
                    if item[pair] == a and 0 < draw[pair] < depth:
                        area = _area(above, below[j + 1], q[a], growth, draw[pair])
                        out[row, pair] += step * rate * area
                _add_clock(above, q[a], depth)
            unfinished = 0.0  # P(fewer than `depth` clocks have rung) bounds what is left
            for k in range(depth):
                unfinished += below[0, k, NODES - 1]
            if unfinished < 1e-12:
                break
            log_t += step * NODES
        for j in range(len(item)):
            if draw[j] == 0:
                out[row, j] = math.exp(logit[item[j]]) / total


@_compiled
def _index_pairs(logit: Array, item: Array, draw: Array, first: Array) -> int:
    """Note each item's first and last pair, or -1, and return the number of draws that matter."""
    width, depth = len(logit), 0
    for a in range(width):
        first[a] = -1
    for j in range(len(item)):
        if draw[j] >= 0 and logit[item[j]] > -math.inf:
            depth = max(depth, draw[j] + 1)
            if first[item[j]] < 0:
                first[item[j]] = j
            first[width + item[j]] = j
    return depth


@_compiled
def _next_start(logit: Array, item: Array, draw: Array, log_t: float) -> float:
    """The first time from `log_t` on at which a clock of interest may ring; inf if all have.

    Jumping over the silence keeps the cost bounded however far apart the scores are.
    """
    start = math.inf
    for j in range(len(item)):
        if draw[j] > 0 and logit[item[j]] + log_t < math.log(RUNG):
            start = min(start, max(log_t, SILENT - logit[item[j]]))
    return start


@_compiled
def _clear(counts: Array, depth: int) -> None:
    for k in range(depth):
        for node in range(NODES):
            counts[k, node] = k == 0


@_compiled
def _count_from_below(q: Array, item: Array, first: Array, depth: int, below: Array) -> None:
    """below[j]: clocks rung among the items of pairs j and later, and the items in no pair."""
    rest = below[len(item)]
    _clear(rest, depth)
    for a in range(len(q)):
        if first[a] < 0 and q[a, NODES - 1] > 0:
            _add_clock(rest, q[a], depth)
    for j in range(len(item) - 1, -1, -1):
        for k in range(depth):
            for node in range(NODES):
                below[j, k, node] = below[j + 1, k, node]
        if item[j] >= 0 and first[item[j]] == j:
            _add_clock(below[j], q[item[j]], depth)


@_compiled
def _area(above: Array, below: Array, q: Array, growth: Array, draw: int) -> float:
    """Σ over the nodes of t (1 - q) P(`draw` clocks rung in the two groups together)."""
    area = 0.0
    for k in range(draw + 1):
        for node in range(NODES):
            area += growth[node] * (1 - q[node]) * above[k, node] * below[draw - k, node]
    return area


@_compiled
def _draw(logits: Array, masses: Array, uniforms: Array, out: Array) -> None:
    for row in range(len(logits)):
        logit, mass = logits[row], masses[row]
        for slot in range(uniforms.shape[1]):
            total = 0.0
            for a in range(len(mass)):
                total += mass[a]
            if total < 1e-200:  # what is left may have underflowed: rescale it
                peak = -math.inf
                for a in range(len(mass)):
                    peak = max(peak, logit[a])
                if peak == -math.inf:
                    break
                total = 0.0
                for a in range(len(mass)):
                    mass[a] = math.exp(logit[a] - peak)
                    total += mass[a]
            rest, chosen = uniforms[row, slot] * total, 0
            for a in range(len(mass)):
                if mass[a] > 0:
                    chosen = a
                    rest -= mass[a]
                    if rest < 0:
                        break
            out[row, slot] = chosen
            mass[chosen], logit[chosen] = 0.0, -math.inf
