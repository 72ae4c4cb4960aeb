"""Compiled loops behind the reward model's columns. Importing this module imports numba.

The callers in `scores` and `features` say what each column means.
"""

import math

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.compiled import compiled
from ope_core.data.lanes import LANES, get, least, most, put, table


def best_items(scores: Array, count: int) -> Array:
    """(n, count) the columns of each row's best finite scores, ties to the smaller; then -1.

    A score's last bits give way to its column, so those that agree to ten digits may count as tied.
    """
    width, out = scores.shape[1], np.empty((len(scores), count), dtype=np.int64)
    keys, mask = table(width + count), 2 ** max(width.bit_length(), 16) - 1
    _best_items(scores, mask, keys, keys.view(np.int64), out)
    return out


@compiled
def _best_items(scores: Array, mask: int, keys: Array, bits: Array, out: Array) -> None:
    """An insertion sort without branches, with a row in each lane. `bits` is a view of `keys`."""
    width, count = scores.shape[1], out.shape[1]
    for start in range(0, len(scores), LANES):
        rows = min(LANES, len(scores) - start)
        for lane in range(rows):
            for a in range(width):
                score = scores[start + lane, a] + 0.0  # not -0.0
                keys[a, lane] = score if math.isfinite(score) else -math.inf
                if math.isfinite(score):
                    bits[a, lane] = bits[a, lane] & ~mask | (a if score < 0 else mask - a)
        for at in range(width, width + count):
            put(keys, at, -math.inf)
        for a in range(width):
            key = get(keys, a)
            for at in range(width, width + min(count, a + 1)):
                held = get(keys, at)
                put(keys, at, most(held, key))
                key = least(held, key)
        for lane in range(rows):
            for at in range(count):
                key_bits = bits[width + at, lane]
                a = key_bits & mask if key_bits < 0 else mask - (key_bits & mask)
                out[start + lane, at] = a if keys[width + at, lane] > -math.inf else -1


@compiled
def centre(
    scores: Array, best: Array, lengths: Array, reach: float, centred: Array, summary: Array
) -> None:
    """Scores within `reach` of the middle one of the `best` that would fill the slate, less their
    mean. summary (2, n): that mean, and the lead of those best ones."""
    for row in range(len(scores)):
        score, few = scores[row], 0
        for at in range(lengths[row]):
            few += best[row, at] >= 0
        middle = score[best[row, few // 2]] if few else 0.0
        low, high, total, count, top = middle - reach, middle + reach, 0.0, 0, 0.0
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


@compiled
def standardise(centred: Array, items: Array, limits: Array, standard: Array, out: Array) -> None:
    """out (n, L): the items' scores, clipped to `limits`, in units of `standard` (mean, sd)."""
    low, high, mean, scale = limits[0], limits[1], standard[0], 1 / standard[1]
    for row in range(len(items)):
        for slot in range(items.shape[1]):
            score = centred[row, max(items[row, slot], 0)]
            out[row, slot] = (min(max(score, low), high) - mean) * scale


@compiled
def competition(pull: Array, alike: Array, typical: Array, slots: int, out: Array) -> None:
    """out (8, n, L), from each item's `pull` (n, L) and that of the request's usual item (n,)."""
    length = pull.shape[1]
    for row in range(len(pull)):
        everywhere = above = taken_above = typical_above = 0.0
        for slot in range(length):
            everywhere += pull[row, slot] * typical[slot]
        for slot in range(length):
            taken = pull[row, slot] * typical[slot]
            out[0, row, slot] = above * (1 / slots)
            out[1, row, slot] = taken_above
            out[2, row, slot] = everywhere - taken
            out[3, row, slot] = pull[row, slot - 1] if slot > 0 else 0.0
            out[4, row, slot] = pull[row, slot + 1] if slot + 1 < length else 0.0
            out[5, row, slot] = alike[row]
            out[6, row, slot] = alike[row] * slot * (1 / slots)
            out[7, row, slot] = alike[row] * typical_above
            above += pull[row, slot]
            taken_above += taken
            typical_above += typical[slot]


@compiled
def sameness(kinds: Array, numbers: Array, out: Array) -> None:
    """Add to out (3 k - 1, n, L), from the items' `kinds` (k, n, L) and `numbers` (f, n, L)."""
    count, n, length = kinds.shape
    for k in range(count):
        for row in range(n):
            kind = kinds[k, row]
            for slot in range(1, length):
                repeats = 0
                for other in range(slot):
                    repeats += kind[other] == kind[slot]
                out[k, row, slot] = repeats
                if k:  # a category, not the id
                    out[count + k - 1, row, slot] = repeats > 0
                    out[2 * count + k - 2, row, slot] = kind[slot - 1] == kind[slot]
    scale = 1 / math.sqrt(max(len(numbers), 1))
    for j in range(len(numbers)):
        for row in range(n):
            above = 0.0
            for slot in range(1, length):
                above += numbers[j, row, slot - 1]
                out[-1, row, slot] += numbers[j, row, slot] * above * scale / slot
