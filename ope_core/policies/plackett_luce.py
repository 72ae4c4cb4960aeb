"""Marginals and exposures of a softmax without repeats. Importing this module imports numba.

Give item b an exponential clock whose rate s_b is its probability at the first draw. The order in
which the clocks ring is a Plackett-Luce ranking, so

    P(a comes at draw k) = ∫ s_a exp(-s_a t) P(exactly k others have rung by t) dt.

The count of others is Poisson-binomial: the coefficients of Π_b (1 - q_b + q_b z), with
q_b = 1 - exp(-s_b t). Only the band of counts that can be is kept, so a node costs
O(candidates × √slots) on long slates. Two rules place the nodes.

The integrand is a mixture of gamma densities of shape k + 1, with rates between 1 and what is left
once the k likeliest items are gone. Where that range is narrow, a Gauss-Laguerre rule of a few
nodes has a relative error under ERROR on each of them. Elsewhere the trapezoid rule is used in
log t, in which the integrand is smooth and falls off quickly; its absolute error is under ERROR.
"""

import math
from functools import cache

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.compiled import compiled, inlined
from ope_core.data.lanes import LANES, Lanes, exp_minus, full, get, least, most, put, table, total

ERROR = 1e-7
RULES = 4  # Gauss-Laguerre rules, of LANES nodes and its multiples
RUNG = 40.0  # a clock with s t above this has rung, to double precision
SILENT = -24.2  # a clock with log(s t) below this has not
NEGLIGIBLE = 1e-13  # a count's chance
SHORT = 16  # draws up to which it costs more to keep a band than that saves

_COUNTING = np.arange(float(LANES))
Band = tuple[int, int]  # the counts that are kept, as for `range`


def marginals(scores: Array, temperature: float, first: Array, items: Array, draws: Array) -> Array:
    """(n, m) P(items[i, j] comes at draws[i, j]); 0 for draw -1. `first` is s, (n, A)."""
    out, depths = np.zeros(items.shape), draws.max(axis=1, initial=-1) + 1
    pairs = items.astype(np.int64, copy=False), draws.astype(np.int64, copy=False)
    _run(scores, temperature, first, depths, np.empty((0, 0)), pairs, out)
    return np.minimum(out, 1.0, out=out)


def exposures(scores: Array, temperature: float, first: Array, attention: Array) -> Array:
    """(n, A) Σ_k attention[i, k] P(the item comes at draw k)."""
    out, none = np.zeros(scores.shape), np.empty((0, 0), dtype=np.int64)
    depths = ((attention != 0) * np.arange(1, attention.shape[1] + 1)).max(axis=1, initial=0)
    _run(scores, temperature, first, depths, attention.astype(float, copy=False), (none, none), out)
    return out


def _run(
    scores: Array,
    temperature: float,
    first: Array,
    depths: Array,
    attention: Array,
    pairs: tuple[Array, Array],
    out: Array,
) -> None:
    width, depth = scores.shape[1], int(depths.max(initial=1))
    clocks = table(width // LANES + 1).ravel(), table(width), *np.empty((3, width), dtype=np.int64)
    steps = out.shape[1] + 1
    counts = table(steps, depth), table(depth + 1), np.empty((steps, 2), dtype=np.int64)
    given = scores, temperature, first, depths.astype(np.int64), attention, pairs
    _integrate(*given, _laguerre(depth), clocks, counts, out)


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
def _integrate(
    scores: Array,
    temperature: float,
    first: Array,
    depths: Array,
    attention: Array,
    pairs: tuple,
    laguerre: tuple,
    clocks: tuple,
    counts: tuple,
    out: Array,
) -> None:
    """Write to `out` the exposures if there is `attention`, and else the marginals of `pairs`."""
    nodes, weights, ranges = laguerre
    scaled, q, live, first_pair, last_pair = clocks
    items, draws = pairs
    for row in range(len(scores)):
        score, rate, depth, own = scores[row], first[row], depths[row], out[row]
        if len(attention):  # the first draw has a closed form
            for a in range(len(rate)):
                own[a] = attention[row, 0] * rate[a]
        else:
            _index_pairs(items[row], draws[row], first_pair, last_pair)
            for j in range(len(own)):
                own[j] = rate[items[row, j]] if draws[row, j] == 0 else 0.0
        if depth < 2:
            continue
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
            alive = live[: _ring(rate, t, q, live)]
            if len(attention):
                unfinished = _add_exposures(attention[row], depth, rate, alive, q, dt, counts, own)
            else:
                pair = items[row], draws[row], first_pair, last_pair
                unfinished = _add_marginals(pair, depth, rate, alive, q, dt, counts, own)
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
def _ring(rate: Array, t: Lanes, q: Array, live: Array) -> int:
    """q[a]: the chance that clock a has rung. Those that may have are listed in `live`."""
    silent, count = 1e-14 / total(t), 0
    for a in range(len(rate)):
        if rate[a] > silent:
            put(q, a, 0.0 - exp_minus(most(t * -rate[a], -RUNG), 1.0))
            live[count] = a
            count += 1
        else:
            put(q, a, 0.0)
    return count


@inlined
def _no_clock(counts: Array, depth: int) -> Band:
    high = depth if depth <= SHORT else 1
    for k in range(high):
        put(counts, k, 1.0 if k == 0 else 0.0)
    return 0, high


@inlined
def _add_clock(counts: Array, band: Band, q: Lanes, depth: int, out: Array) -> Band:
    """From the distribution `counts` of the clocks that have rung, that with one more clock.

    Time runs along the lanes, so the first has the heaviest low tail, and the last the high one.
    """
    if depth <= SHORT:
        _shift(counts, 0, depth, q, out)
        return 0, depth
    low, high = band
    fewer = _shift(counts, low, high, q, out)
    if high < depth:
        put(out, high, q * fewer)
        high += out[high, LANES - 1] > NEGLIGIBLE
    if low < high:
        low += out[low, 0] < NEGLIGIBLE
    return low, high


@inlined
def _shift(counts: Array, low: int, high: int, q: Lanes, out: Array) -> Lanes:
    """Returns the last count's old chance."""
    p, fewer = 1.0 - q, full(0.0)
    for k in range(low, high):
        same = get(counts, k)
        put(out, k, p * same + q * fewer)
        fewer = same
    return fewer


@inlined
def _unfinished(counts: Array, band: Band) -> float:
    """P(fewer than `depth` clocks have rung by the last node), which bounds what is left."""
    chance = 0.0
    for k in range(band[0], band[1]):
        chance += counts[k, LANES - 1]
    return chance


@inlined
def _add_exposures(
    attention: Array,
    depth: int,
    rate: Array,
    live: Array,
    q: Array,
    dt: Lanes,
    work: tuple,
    out: Array,
) -> float:
    """A pass from the first clock counts them, and one from the last carries the attention back.

    due[k]: the attention to expect with k clocks rung, and those after the j-th to come. What lies
    outside a band is left stale, as the chance of meeting it is negligible. Returns `_unfinished`.
    """
    counts, due, bands = work
    band = _no_clock(counts[0], depth)
    for j in range(len(live)):
        bands[j, 0], bands[j, 1] = band
        band = _add_clock(counts[j], band, get(q, live[j]), depth, counts[j + 1])
    for k in range(depth + 1):
        put(due, k, attention[k] if 0 < k < depth else 0.0)
    for j in range(len(live) - 1, -1, -1):
        earlier, rung, area = counts[j], get(q, live[j]), full(0.0)
        p, same = 1.0 - rung, get(due, bands[j, 0])
        for k in range(bands[j, 0], bands[j, 1]):
            more = get(due, k + 1)
            area += get(earlier, k) * same
            put(due, k, p * same + rung * more)
            same = more
        out[live[j]] += rate[live[j]] * total(area * p * dt)
    return _unfinished(counts[len(live)], band)


@inlined
def _index_pairs(item: Array, draw: Array, first: Array, last: Array) -> None:
    """Note each item's first and last pair, or -1."""
    for a in range(len(first)):
        first[a] = -1
    for j in range(len(item)):
        if draw[j] >= 0:
            if first[item[j]] < 0:
                first[item[j]] = j
            last[item[j]] = j


@inlined
def _add_marginals(
    pairs: tuple, depth: int, rate: Array, live: Array, q: Array, dt: Lanes, work: tuple, out: Array
) -> float:
    """below[j] counts the items of the pairs after j, and `above` all the others."""
    (item, draw, first, last), (below, above, bands) = pairs, work
    band = _no_clock(below[len(item) - 1], depth)
    for j in range(len(item) - 1, -1, -1):
        bands[j, 0], bands[j, 1] = band
        if j:
            rung = get(q, item[j]) if draw[j] >= 0 and first[item[j]] == j else full(0.0)
            band = _add_clock(below[j], band, rung, depth, below[j - 1])
    band = _no_clock(above, depth)
    for j in range(len(live)):
        if first[live[j]] < 0:
            band = _add_clock(above, band, get(q, live[j]), depth, above)
    for j in range(len(item)):
        a = item[j]
        if draw[j] < 0 or first[a] != j or q[a, LANES - 1] == 0:
            continue
        for pair in range(j, last[a] + 1):
            others = draw[pair]
            if item[pair] == a and others > 0:
                area, start = full(0.0), max(band[0], others + 1 - bands[j, 1])
                for k in range(start, min(band[1], others + 1 - bands[j, 0])):
                    area += get(above, k) * get(below[j], others - k)
                out[pair] += rate[a] * total(area * (1.0 - get(q, a)) * dt)
        band = _add_clock(above, band, get(q, a), depth, above)
    return _unfinished(above, band)
