"""Compiled kernels for softmax without repeats. Importing this module imports numba.

Give item b an exponential clock of rate s_b = exp(logit_b). The order in which the clocks ring is
a Plackett-Luce ranking, so

    P(a comes at draw k) = ∫ s_a exp(-s_a t) P(exactly k others have rung by t) dt.

The count of others is Poisson-binomial: the coefficients of Π_b (1 - q_b + q_b z), with
q_b = 1 - exp(-s_b t). In log t the integrand is smooth and falls off quickly at both ends, so the
trapezoid rule converges geometrically. The cost is O(candidates × slots) a node.
"""

import math

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.compiled import compiled

NODES = 32  # vector lanes; the kernels read it off shapes, or it is unrolled
RUNG = 36.0  # a clock with s t above this has rung, to double precision
SILENT = -24.2  # a clock with log(s t) below this has not


def marginals(logits: Array, items: Array, draws: Array) -> Array:
    """(n, m) P(items[i, j] comes at draws[i, j]); 0 for draw -1."""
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
        np.empty((2, NODES)),
        np.empty((2, width), dtype=np.int64),
    )
    return np.minimum(out, 1.0)


def sample(logits: Array, uniforms: Array) -> Array:
    """(n, l) items drawn without repeats by the inverse CDF; -1 once none is left."""
    out = np.full(uniforms.shape, -1)
    logits = np.array(logits, order="C")
    _draw(logits, np.exp(logits), np.array(uniforms, dtype=np.float64, order="C"), out)
    return out


@compiled
def _rung(x: float) -> float:
    """1 - exp(-x), by a series at x / 256 and eight doublings. Unlike libm's, it vectorises."""
    y = min(x, RUNG) / 256
    q = y * (1 - y * (1 / 2 - y * (1 / 6 - y * (1 / 24 - y * (1 / 120 - y * (1 / 720))))))
    for _ in range(8):
        q *= 2 - q
    return q


@compiled
def _add_clock(counts: Array, q: Array, depth: int) -> None:
    """Update the distribution `counts` (depth, nodes) of clocks rung for one more clock."""
    nodes = len(q)
    for k in range(depth - 1, 0, -1):
        for node in range(nodes):
            counts[k, node] += q[node] * (counts[k - 1, node] - counts[k, node])
    for node in range(nodes):
        counts[0, node] -= q[node] * counts[0, node]


@compiled
def _integrate(
    logits: Array,
    items: Array,
    draws: Array,
    out: Array,
    q: Array,
    below: Array,
    above: Array,
    grid: Array,
    pairs: Array,
) -> None:
    """Add the integrals to `out`. The arguments after it are work space."""
    nodes, t, dt, first, last = q.shape[1], grid[0], grid[1], pairs[0], pairs[1]
    for row in range(len(logits)):
        logit, item, draw = logits[row], items[row], draws[row]
        depth = _index_pairs(logit, item, draw, first, last)
        if depth == 0:
            continue
        log_total = _log_rate_left(logit, -math.inf)
        for j in range(len(item)):
            if draw[j] == 0:
                out[row, j] = math.exp(logit[item[j]] - log_total)
        # The integrand narrows as 1 / √depth. This step keeps the rule's error under 1e-7.
        step = min(0.3, 0.78 / math.sqrt(depth))
        # With log t = u - exp(knee - u), the nodes thin out before the first clock is likely to
        # ring. Later draws need two clocks, a chance under 1e-9 before the first node.
        knee = -1 - log_total
        u = knee - 2.1
        while u < math.inf:
            for node in range(nodes):  # t and dt in units of exp(u)
                warp = math.exp(knee - u - step * node)
                t[node] = math.exp(step * node - warp)
                dt[node] = t[node] * (1 + warp) * step
            _ring(logit, u, t, q)
            _count_from_below(q, item, first, depth, below)
            _clear(above, depth)
            for j in range(len(item)):
                a = item[j]
                if draw[j] < 0 or first[a] != j or q[a, nodes - 1] == 0:
                    continue
                rate = _rate(logit[a], u)
                for pair in range(j, last[a] + 1):
                    if item[pair] == a and draw[pair] > 0 and rate * t[0] < RUNG:
                        out[row, pair] += rate * _area(above, below[j + 1], q[a], dt, draw[pair])
                _add_clock(above, q[a], depth)
            unfinished = 0.0  # P(fewer than `depth` clocks have rung) bounds what is left
            for k in range(depth):
                unfinished += below[0, k, nodes - 1]
            if unfinished < 1e-10:
                break
            u += step * nodes
            log_left = _log_rate_left(logit, u)
            if log_left + u < SILENT:  # jump the silence, however far apart the scores are
                knee = -1 - log_left
                u = knee - 3  # earlier than at the start: one clock is now enough


@compiled
def _rate(logit: float, u: float) -> float:
    """A clock's rate in units of exp(-u), cut off where it has long since rung."""
    return math.exp(min(logit + u, 30.0))


@compiled
def _ring(logit: Array, u: float, t: Array, q: Array) -> None:
    """q[a, node]: the chance that clock a has rung."""
    silent = math.log(1e-14 / t[-1])
    for a in range(len(logit)):
        if logit[a] + u < silent:
            for node in range(len(t)):
                q[a, node] = 0.0
        else:
            rate = _rate(logit[a], u)
            for node in range(len(t)):
                q[a, node] = _rung(rate * t[node])


@compiled
def _index_pairs(logit: Array, item: Array, draw: Array, first: Array, last: Array) -> int:
    """Note each item's first and last pair, or -1, and return the number of draws that matter."""
    depth = 0
    for a in range(len(logit)):
        first[a] = -1
    for j in range(len(item)):
        if draw[j] >= 0 and logit[item[j]] > -math.inf:
            depth = max(depth, draw[j] + 1)
            if first[item[j]] < 0:
                first[item[j]] = j
            last[item[j]] = j
    return depth


@compiled
def _log_rate_left(logit: Array, u: float) -> float:
    """The log of the total rate of the clocks that may not have rung by log time `u`."""
    rung, peak, total = math.log(RUNG) - u, -math.inf, 0.0
    for a in range(len(logit)):
        if logit[a] < rung:
            peak = max(peak, logit[a])
    for a in range(len(logit)):
        if peak - 40 < logit[a] < rung:
            total += math.exp(logit[a] - peak)
    return peak + math.log(total)


@compiled
def _clear(counts: Array, depth: int) -> None:
    nodes = counts.shape[1]
    for k in range(depth):
        for node in range(nodes):
            counts[k, node] = k == 0


@compiled
def _count_from_below(q: Array, item: Array, first: Array, depth: int, below: Array) -> None:
    """below[j]: clocks rung among the items of pairs j and later, and the items in no pair."""
    nodes = q.shape[1]
    rest = below[len(item)]
    _clear(rest, depth)
    for a in range(len(q)):
        if first[a] < 0 and q[a, nodes - 1] > 0:
            _add_clock(rest, q[a], depth)
    for j in range(len(item) - 1, -1, -1):
        for k in range(depth):
            for node in range(nodes):
                below[j, k, node] = below[j + 1, k, node]
        if item[j] >= 0 and first[item[j]] == j and q[item[j], nodes - 1] > 0:
            _add_clock(below[j], q[item[j]], depth)


@compiled
def _area(above: Array, below: Array, q: Array, dt: Array, draw: int) -> float:
    """Σ over the nodes of dt (1 - q) P(`draw` clocks rung in the two groups together)."""
    nodes = len(q)
    area = 0.0
    for k in range(draw + 1):
        for node in range(nodes):
            area += dt[node] * (1 - q[node]) * above[k, node] * below[draw - k, node]
    return area


@compiled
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
