"""The compiled loops behind `blocks` and `scores`, which say what the arrays mean."""

import math

from ope_core.data.arrays import Array
from ope_core.data.compiled import compiled


@compiled
def gather(table: Array, items: Array, empty: float, out: Array) -> None:
    """out[f, l, i] = table[f, i, items[i, l]], or `empty` for item -1."""
    is_own = table.shape[1] > 1
    for f in range(len(table)):
        for i in range(len(items)):
            row = table[f, i * is_own]
            for slot in range(items.shape[1]):
                out[f, slot, i] = row[items[i, slot]] if items[i, slot] >= 0 else empty


@compiled
def add_products(values: Array, beta: Array, out: Array) -> None:
    for p in range(len(values)):
        for slot in range(values.shape[1]):
            for i in range(values.shape[2]):
                out[slot, i] += values[p, slot, i] * beta[p, i]


@compiled
def add_weighted(values: Array, weights: Array, out: Array) -> None:
    for p in range(len(values)):
        for slot in range(values.shape[1]):
            for i in range(values.shape[2]):
                out[p, i] += values[p, slot, i] * weights[slot, i]


@compiled
def add_candidate_products(values: Array, beta: Array, out: Array) -> None:
    is_own = values.shape[1] > 1
    for p in range(len(values)):
        for i in range(len(out)):
            row, coefficient = values[p, i * is_own], beta[p, i]
            for a in range(len(row)):
                out[i, a] += row[a] * coefficient


@compiled
def add_coded(codes: Array, beta: Array, out: Array) -> None:
    """`beta` has a first row of zeros, for code -1."""
    for c in range(len(codes)):
        for slot in range(codes.shape[1]):
            for i in range(codes.shape[2]):
                out[slot, i] += beta[codes[c, slot, i] + 1, i]


@compiled
def add_weights_by_code(codes: Array, weights: Array, out: Array) -> None:
    """`out` has a first row for code -1."""
    for c in range(len(codes)):
        for slot in range(codes.shape[1]):
            for i in range(codes.shape[2]):
                out[codes[c, slot, i] + 1, i] += weights[slot, i]


@compiled
def add_coded_candidates(codes: Array, beta: Array, out: Array) -> None:
    """`beta` has a first row of zeros, for code -1."""
    is_own = codes.shape[1] > 1
    for c in range(len(codes)):
        for i in range(len(out)):
            row = codes[c, i * is_own]
            for a in range(len(row)):
                out[i, a] += beta[row[a] + 1, i]


@compiled
def centre(
    scores: Array, best: Array, lengths: Array, span: float, centred: Array, summary: Array
) -> None:
    """Scores within `span` of the middle one of the `best` that would fill the slate, less their
    mean. summary (3, n): that mean, the lead of those best ones, and the least within span."""
    for row in range(len(scores)):
        score, few = scores[row], 0
        for at in range(lengths[row]):
            few += best[row, at] >= 0
        middle = score[best[row, few // 2]] if few else 0.0
        low, high, total, count, top = middle - span, middle + span, 0.0, 0, 0.0
        for a in range(len(score)):
            known = score[a] > -math.inf
            total += min(max(score[a], low), high) if known else 0.0
            count += known
        mean = total / max(count, 1)
        for a in range(len(score)):
            known = score[a] > -math.inf
            centred[row, a] = min(max(score[a], low), high) - mean if known else -math.inf
        for at in range(few):
            top += min(max(score[best[row, at]], low), high)
        summary[0, row], summary[1, row] = mean, top / max(few, 1) - mean
        summary[2, row] = low - mean
