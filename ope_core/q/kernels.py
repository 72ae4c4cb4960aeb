"""Compiled loops of the slot model. Its feature map is written once, in `_fill`.

`inputs` and `layout` come from `design.Design`, whose `groups` lists the blocks in this order.
"""

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.compiled import compiled, inlined
from ope_core.q.design import NEIGHBOURS

DECAY = 0.6  # how much of an item's bearing on others is left one slot further away


@inlined
def _put(index: Array, value: Array, count: int, column: int, x: float) -> int:
    index[count] = column
    value[count] = x
    return count + (x != 0)


@inlined
def _fill(
    inputs: tuple,
    layout: tuple,
    row: int,
    slate: Array,
    slot: int,
    index: Array,
    value: Array,
    near: Array,
) -> int:
    """Write one slot's non-zero features to `index` and `value`, and return how many."""
    context, crossing, numbers, levels, first_position = inputs
    n_positions, n_levels, crossed_numbers, crossed_levels, paired, sides = layout
    numbers = numbers[min(row, len(numbers) - 1)]
    levels = levels[min(row, len(levels) - 1)]
    n_numbers, n_kinds, n_crossing = numbers.shape[1], levels.shape[1], crossing.shape[1]
    first_crossed = n_numbers - crossed_numbers
    n_crossed = crossed_numbers + crossed_levels
    item = slate[slot]

    count = _put(index, value, 0, 0, 1.0)
    count = _put(index, value, count, 1 + min(first_position[row] + slot, n_positions - 1), 1.0)
    start = 1 + n_positions
    for j in range(context.shape[1]):
        count = _put(index, value, count, start + j, context[row, j])
    start += context.shape[1]
    for j in range(n_numbers):
        count = _put(index, value, count, start + j, numbers[item, j])
    start += n_numbers
    for j in range(crossed_numbers):  # a bend on either side of the mean
        x = numbers[item, first_crossed + j]
        count = _put(index, value, count, start + 2 * j + (x > 0), max(abs(x) - 0.5, 0.0))
    start += 2 * crossed_numbers
    for g in range(n_kinds):
        if levels[item, g] >= 0:
            count = _put(index, value, count, start + levels[item, g], 1.0)
    start += n_levels

    for c in range(n_crossing):  # item × context
        x = crossing[row, c]
        if x == 0:
            continue
        at = start + c * n_crossed
        for j in range(crossed_numbers):
            count = _put(index, value, count, at + j, x * numbers[item, first_crossed + j])
        for g in range(n_kinds):
            if 0 <= levels[item, g] < crossed_levels:
                count = _put(index, value, count, at + crossed_numbers + levels[item, g], x)
    start += n_crossing * n_crossed

    for side in range(sides):  # the items above, then those below
        step, n_beside = 2 * side - 1, 0
        while n_beside < NEIGHBOURS and 0 <= slot + step * (n_beside + 1) < len(slate):
            if slate[slot + step * (n_beside + 1)] < 0:
                break
            n_beside += 1
        if n_beside == 0:
            start += n_crossed * (1 + n_crossing) + 2 * crossed_numbers + n_kinds + paired**2
            continue
        for j in range(len(near)):
            near[j] = 0.0
        bearing = 1.0
        for distance in range(1, n_beside + 1):
            other = slate[slot + step * distance]
            bearing *= DECAY
            for j in range(crossed_numbers):
                near[j] += bearing * numbers[other, first_crossed + j]
                near[n_crossed + j] += numbers[other, first_crossed + j]
            for g in range(n_kinds):
                if 0 <= levels[other, g] < crossed_levels:
                    near[crossed_numbers + levels[other, g]] += bearing
        for j in range(n_crossed):  # their fading sum, alone and × context
            if near[j] != 0:
                at = start + j * (1 + n_crossing)
                count = _put(index, value, count, at, near[j])
                for c in range(n_crossing):
                    count = _put(index, value, count, at + 1 + c, near[j] * crossing[row, c])
        start += n_crossed * (1 + n_crossing)
        for j in range(crossed_numbers):  # their plain sum, and their likeness to this item
            count = _put(index, value, count, start + j, near[n_crossed + j])
            likeness = near[j] * numbers[item, first_crossed + j]
            count = _put(index, value, count, start + crossed_numbers + j, likeness)
        start += 2 * crossed_numbers
        for g in range(n_kinds):  # repeats of this item's level, and pairs of common levels
            own, repeats = levels[item, g], 0.0
            for distance in range(1, n_beside + 1):
                level = levels[slate[slot + step * distance], g]
                repeats += own >= 0 and own == level
                if 0 <= own < paired and 0 <= level < paired:
                    count = _put(index, value, count, start + n_kinds + own * paired + level, 1.0)
            count = _put(index, value, count, start + g, repeats)
        start += n_kinds + paired**2
    return count


def design(inputs: tuple, layout: tuple, width: int, items: Array) -> tuple[Array, Array, Array]:
    """CSR arrays (values, columns, row starts) with a row for each filled slot of `items`."""
    slots = int(np.count_nonzero(items >= 0))
    index, value, near = _work_space(layout, slots * width)
    starts = np.zeros(slots + 1, np.int32)
    _design(inputs, layout, items, index, value, near, starts)
    return value[: starts[-1]], index[: starts[-1]], starts


def _work_space(layout: tuple, size: int) -> tuple[Array, Array, Array]:
    return np.empty(size + 1, np.int32), np.empty(size + 1), np.empty(2 * layout[2] + layout[3])


@compiled
def _design(
    inputs: tuple,
    layout: tuple,
    items: Array,
    index: Array,
    value: Array,
    near: Array,
    starts: Array,
) -> None:
    done = 0
    for row in range(items.shape[0]):
        for slot in range(items.shape[1]):
            if items[row, slot] >= 0:
                at = starts[done]
                count = _fill(inputs, layout, row, items[row], slot, index[at:], value[at:], near)
                done += 1
                starts[done] = at + count


def predict(
    inputs: tuple,
    layout: tuple,
    width: int,
    slates: Array,
    shares: Array,
    folds: Array,
    coefficients: Array,
    bounds: Array,
) -> Array:
    """(rewards, n, L) mean of chance × amount over each row's R slates, weighted by `shares`.

    slates (n, R, L), shares (n, R), coefficients (folds, rewards, 2, p), bounds (folds, rewards, 2)
    """
    out = np.zeros((coefficients.shape[1], len(slates), slates.shape[2]))
    _predict(
        inputs, layout, slates, shares, folds, coefficients, bounds, _work_space(layout, width), out
    )
    return out


@compiled
def _predict(
    inputs: tuple,
    layout: tuple,
    slates: Array,
    shares: Array,
    folds: Array,
    coefficients: Array,
    bounds: Array,
    work: tuple,
    out: Array,
) -> None:
    (n, draws, length), (index, value, near) = slates.shape, work
    for row in range(n):
        fold = folds[row]
        for draw in range(draws):
            slate = slates[row, draw]
            for slot in range(length):
                if slate[slot] < 0 or shares[row, draw] == 0:
                    break
                count = _fill(inputs, layout, row, slate, slot, index, value, near)
                for k in range(len(out)):
                    logit, amount = 0.0, 0.0
                    for j in range(count):
                        logit += coefficients[fold, k, 0, np.uint32(index[j])] * value[j]
                    if bounds[fold, k, 0] < bounds[fold, k, 1]:
                        for j in range(count):
                            amount += coefficients[fold, k, 1, np.uint32(index[j])] * value[j]
                    amount = min(max(amount, bounds[fold, k, 0]), bounds[fold, k, 1])
                    out[k, row, slot] += shares[row, draw] * amount / (1 + np.exp(-logit))


def gram(values: Array, columns: Array, starts: Array, weights: Array, size: int) -> Array:
    """Xᵀ diag(weights) X of a CSR matrix, skipping rows of weight 0."""
    half = np.zeros((size, size))
    _gram(values, columns, starts, weights, half)
    return half + half.T


@compiled
def _gram(values: Array, columns: Array, starts: Array, weights: Array, half: Array) -> None:
    for row in range(len(weights)):
        if weights[row] == 0:
            continue
        for a in range(starts[row], starts[row + 1]):
            line, x = half[np.uint32(columns[a])], weights[row] * values[a]
            line[np.uint32(columns[a])] += 0.5 * x * values[a]
            for b in range(np.uint32(a + 1), np.uint32(starts[row + 1])):
                line[np.uint32(columns[b])] += x * values[b]
