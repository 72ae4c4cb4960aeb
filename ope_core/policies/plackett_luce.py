"""Marginals and exposures of a softmax without repeats. Importing this module imports numba.

Give item b an exponential clock whose rate s_b is its probability at the first draw. The order in
which the clocks ring is a Plackett-Luce ranking, so

    P(a comes at draw k) = ∫ s_a exp(-s_a t) P(exactly k others have rung by t) dt.

The count of others is Poisson-binomial: the coefficients of Π_b (1 - q_b + q_b z), with
q_b = 1 - exp(-s_b t). One pass counts the clocks before a, and a pass back brings in those after
it, so a node costs O(candidates × slots). Two rules place the nodes.

The integrand is a mixture of gamma densities of shape k + 1, with rates between 1 and what is left
once the k likeliest items are gone. Where that range is narrow, a Gauss-Laguerre rule of a few
nodes has a relative error under ERROR on each of them. Elsewhere the trapezoid rule is used in
log t, in which the integrand is smooth and falls off quickly; its absolute error is under ERROR.
"""

import math
from functools import cache

import numpy as np

from ope_core.data.arrays import Array, pick
from ope_core.data.compiled import compiled, inlined
from ope_core.data.lanes import LANES, Lanes, exp_minus, full, get, least, most, put, table, total

ERROR = 1e-7
RULES = 4  # Gauss-Laguerre rules, of LANES nodes and its multiples
RUNG = 40.0  # a clock with s t above this has rung, to double precision
SILENT = -24.2  # a clock with log(s t) below this has not

_COUNTING = np.arange(float(LANES))


def marginals(scores: Array, temperature: float, first: Array, items: Array, draws: Array) -> Array:
    """(n, m) P(items[i, j] comes at draws[i, j]); 0 for draw -1. `first` is s, (n, A)."""
    last = draws.max(axis=1, initial=0, keepdims=True)
    at_last = 1.0 * (np.arange(last.max(initial=0) + 1) == last)
    earlier = np.where(draws > 0, last - draws, -1)
    later = _later_draws((scores, temperature, first), at_last, items, earlier)
    return np.minimum(later + pick(first, items) * (draws == 0), 1.0)


def exposures(scores: Array, temperature: float, first: Array, attention: Array) -> Array:
    """(n, A) Σ_k attention[i, k] P(the item comes at draw k)."""
    every = np.broadcast_to(np.arange(scores.shape[1]), scores.shape)
    later = _later_draws((scores, temperature, first), attention, every, np.zeros_like(every))
    return later + attention[:, :1] * first


def _later_draws(clocks: tuple, attention: Array, items: Array, earlier: Array) -> Array:
    """(n, m) Σ_k>0 attention[i, k] P(items[i, j] comes at draw k − earlier[i, j]), or 0 where
    `earlier` is -1. The first draw is left out, as it has a closed form."""
    width, depth = clocks[0].shape[1], attention.shape[1]
    depths = ((attention != 0) * np.arange(1, depth + 1)).max(axis=1, initial=0)
    asked = attention.astype(float), depths, items.astype(np.int64), earlier.astype(np.int64)
    tables = table(width), np.empty(width, np.int64), table(width + 1, depth), table(depth)
    chains = np.empty(width, np.int64), np.empty(items.shape[1], np.int64)
    work = table(width // LANES + 1).ravel(), chains, tables
    out = np.zeros(items.shape)
    _integrate(clocks, asked, _laguerre(depth), work, out)
    return out


@cache
def _laguerre(depth: int) -> tuple[Array, Array, Array]:
    """Each rule's t and dt, in blocks of LANES, and (depth, RULES, 2) the least and the greatest
    rate at which it integrates the gamma densities of every draw so far within ERROR."""
    nodes, weights = table(RULES, RULES), table(RULES, RULES)
    ranges, rates = np.empty((depth, RULES, 2)), np.exp(np.linspace(-3, 3, 201))
    k, middle = np.arange(depth)[:, None, None], len(rates) // 2
    factorials = np.log(np.maximum(k, 1)).cumsum(axis=0)
    for rule in range(RULES):
        t, w = np.polynomial.laguerre.laggauss((rule + 1) * LANES)
        nodes[rule].flat[: len(t)], weights[rule].flat[: len(t)] = t, w * np.exp(t)
        x = np.outer(rates, t)
        areas = rates * (np.exp(k * np.log(x) - x - factorials) @ (w * np.exp(t)))
        good = np.logical_and.accumulate(np.abs(areas - 1) < ERROR, axis=0)
        for side, sign in enumerate((-1, 1)):
            steps = np.logical_and.accumulate(good[:, middle::sign], axis=1).sum(axis=1) - 1
            ranges[:, rule, side] = rates[middle + sign * steps]
    return nodes, weights, ranges


@compiled
def _integrate(clocks: tuple, asked: tuple, laguerre: tuple, work: tuple, out: Array) -> None:
    scores, temperature, first = clocks
    attention, depths, items, earlier = asked
    nodes, weights, ranges = laguerre
    scaled, chains, tables = work
    for row in range(len(scores)):
        score, rate, depth = scores[row], first[row], depths[row]
        if depth < 2:
            continue
        _chain_by_item(items[row], earlier[row], chains)
        rule, unit = _choose_rule(rate, depth - 1, ranges)
        # The integrand narrows as 1 / √depth, and so does the trapezoid rule's step.
        step, block = min(0.3, 0.78 / math.sqrt(depth)), 0
        # With log t = u - exp(knee - u), its nodes thin out before the first clock is likely to
        # ring. Later draws need two clocks, a chance under 1e-9 before the first node.
        peak = knee = u = 0.0
        if rule < 0:
            peak = _peak(score)
            knee = -1 + math.log(_peak(rate))
            u = knee - 2.1 if peak > -math.inf else math.inf
        while u < math.inf:
            if rule >= 0:
                t, dt = get(nodes[rule], block) * unit, get(weights[rule], block) * unit
            else:  # in units of exp(u)
                ahead = get(_COUNTING, 0) * step
                warp = exp_minus(most(knee - u - ahead, -700.0), 0.0)
                t = exp_minus(ahead - warp, 0.0)
                dt = t * (1 + warp) * step
                _rescale(score, peak, temperature, u, scaled)
                rate = scaled[: len(score)]
            live, unfinished = _count_forward(rate, t, depth, tables)
            own = attention[row, :depth], earlier[row], chains, out[row]
            _add_backward(rate, dt, live, own, tables)
            block += 1
            if rule >= 0:
                u = math.inf if block > rule else u
                continue
            u = math.inf if unfinished < 1e-10 else u + step * LANES
            if u < math.inf:
                log_left = _log_rate_left(score, peak, temperature, u)
                if log_left + u < SILENT:  # jump the silence, however far apart the scores are
                    knee = -1 - log_left
                    u = knee - 3  # earlier than at the start: one clock is now enough


@inlined
def _choose_rule(rate: Array, gone: int, ranges: Array) -> tuple[int, float]:
    """The smallest Gauss-Laguerre rule that will do, or -1, and its unit of time.

    For any c, the `gone` greatest rates add up to at most c + Σ max(s - c / gone, 0).
    """
    whole, low, high = 0.0, 0.15, 0.35
    for a in range(len(rate)):
        whole += rate[a]
        low += max(rate[a] - 0.15 / gone, 0.0)
        high += max(rate[a] - 0.35 / gone, 0.0)
    left = whole - min(low, high)
    for rule in range(RULES):
        slowest, fastest = ranges[gone, rule, 0], ranges[gone, rule, 1]
        if left * fastest > slowest:
            return rule, math.sqrt(slowest * fastest / left)
    return -1, 0.0


@inlined
def _peak(values: Array) -> float:
    peak = -math.inf
    for a in range(len(values)):
        peak = max(peak, values[a])
    return peak


@inlined
def _rescale(score: Array, peak: float, temperature: float, u: float, out: Array) -> None:
    """The rates in units of exp(-u), with the peak's as 1, cut off where long since rung."""
    for a in range(len(score)):
        out[a] = (score[a] - peak) / temperature + u
    for block in range(len(out) // LANES):
        put(out, block, exp_minus(most(least(get(out, block), 30.0), -100.0), 0.0))


@inlined
def _log_rate_left(score: Array, peak: float, temperature: float, u: float) -> float:
    """A bound on the log of the total rate of the clocks that may not have rung by log time u."""
    rung, highest, count = math.log(RUNG) - u, -math.inf, 0
    for a in range(len(score)):
        logit = (score[a] - peak) / temperature
        if logit < rung:
            highest, count = max(highest, logit), count + (logit > -math.inf)
    return highest + math.log(count)


@inlined
def _chain_by_item(items: Array, earlier: Array, chains: tuple) -> None:
    """Link the columns that ask about each item: its first, and each one's next; then -1."""
    first, following = chains
    for a in range(len(first)):
        first[a] = -1
    for column in range(len(items)):
        if earlier[column] >= 0:
            following[column] = first[items[column]]
            first[items[column]] = column


@inlined
def _count_forward(rate: Array, t: Lanes, depth: int, tables: tuple) -> tuple[int, float]:
    """How many clocks may have rung by the nodes `t`, and the chance that the draws are not over
    by the last node, which bounds what is left of the integral.

    clocks[j]: the j-th of those. q[j]: the chance that it has rung. before[j, k]: that k of the
    earlier ones have.
    """
    q, clocks, before, _ = tables
    silent, live = 1e-14 / total(t), 0
    for a in range(len(rate)):
        if rate[a] > silent:
            put(q, live, 0.0 - exp_minus(most(t * -rate[a], -RUNG), 1.0))
            clocks[live] = a
            live += 1
    for k in range(depth):
        put(before[0], k, 1.0 if k == 0 else 0.0)
    for j in range(live):
        old, new, rung, fewer = before[j], before[j + 1], get(q, j), full(0.0)
        for k in range(depth):
            same = get(old, k)
            put(new, k, (1.0 - rung) * same + rung * fewer)
            fewer = same
    unfinished = 0.0
    for k in range(depth):
        unfinished += before[live, k, LANES - 1]
    return live, unfinished


@inlined
def _add_backward(rate: Array, dt: Lanes, live: int, own: tuple, tables: tuple) -> None:
    """due[k]: the attention to expect with k clocks rung, and those after the j-th to come."""
    attention, earlier, (first, following), out = own
    q, clocks, before, due = tables
    depth = len(attention)
    for k in range(depth):
        put(due, k, attention[k] if k > 0 else 0.0)
    for j in range(live - 1, -1, -1):
        counts, rung, column = before[j], get(q, j), first[clocks[j]]
        while column >= 0:
            area, shift = full(0.0), earlier[column]
            for k in range(depth - shift):
                area += get(counts, k) * get(due, k + shift)
            out[column] += rate[clocks[j]] * total(area * (1.0 - rung) * dt)
            column = following[column]
        more = full(0.0)
        for k in range(depth - 1, -1, -1):
            same = get(due, k)
            put(due, k, (1.0 - rung) * same + rung * more)
            more = same
