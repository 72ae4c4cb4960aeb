"""Compiled loops of the slot model. Its feature map is written once, in `_request` and `_slot`.

`inputs` and `columns` come from `design.Design`. A slot's features are listed in two ways: single
ones as (column, value), and those that each crossed number has as (block, a lane for each number).
"""

import math

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.compiled import compiled, inlined
from ope_core.data.lanes import LANES, Lanes, full, get, most, put, table, total
from ope_core.q.design import NEIGHBOURS, Columns

DECAY = 0.6  # how much of an item's bearing on others is left one slot further away


def design(
    inputs: tuple, columns: Columns, width: int, items: Array, dense: Array
) -> tuple[Array, tuple[Array, Array, Array]]:
    """With a row for each filled slot of `items`: the columns `dense`, and the others as CSR arrays
    (values, columns, row starts)."""
    slots, places = int(np.count_nonzero(items >= 0)), np.full(len(columns.groups), -1)
    places[dense] = np.arange(len(dense))
    values, indices = np.empty(slots * width), np.empty(slots * width, np.int32)
    out = np.empty((slots, len(dense))), values, indices, np.zeros(slots + 1, np.int32)
    work = _work_space(columns, width, items.shape[1])
    _design(inputs, tuple(columns[1:]), items, places, work, out)
    return out[0], (values[: out[3][-1]], indices[: out[3][-1]], out[3])


def predict(
    inputs: tuple,
    columns: Columns,
    width: int,
    rollouts: tuple[Array, Array],
    folds: Array,
    coefficients: Array,
    bounds: Array,
) -> Array:
    """(rewards, n, L) mean of chance × amount over each row's R slates, weighted by their shares.

    rollouts: (n, R, L) and (n, R).
    coefficients: (folds, rewards, 2, p). bounds: (folds, rewards, 2).
    """
    (n, _, length), rewards = rollouts[0].shape, coefficients.shape[1]
    by_block = table(*coefficients.shape[:3], columns.blocks.size // LANES)
    by_block[:] = coefficients[..., columns.blocks.reshape(-1, LANES)]  # spare lanes hold 0
    model, out = (coefficients, by_block, bounds), np.zeros((rewards, n, length))
    work = _work_space(columns, width, length), np.empty((rewards, 2))
    _predict(inputs, tuple(columns[1:]), *rollouts, folds, model, *work, out)
    return out


def _work_space(columns: Columns, width: int, length: int) -> tuple[Array, ...]:
    blocks = columns.blocks.size // LANES
    lists = np.empty(width, np.uint32), np.empty(width), np.empty(blocks, np.uint32), table(blocks)
    return *lists, table(length), np.zeros(columns.crossed.shape[1])


@inlined
def _one(work: tuple, count: int, column: int, x: float) -> int:
    work[0][count], work[1][count] = column, x
    return count + (x != 0)


@inlined
def _block(work: tuple, count: int, block: int, x: Lanes) -> int:
    work[2][count] = block
    put(work[3], count, x)
    return count + 1


@inlined
def _request(inputs: tuple, columns: tuple, row: int, work: tuple) -> int:
    """List the features that all slots of a request share, and return how many."""
    context, count = inputs[0], _one(work, 0, 0, 1.0)
    for j in range(context.shape[1]):
        count = _one(work, count, columns[1][j], context[row, j])
    return count


@inlined
def _load(inputs: tuple, columns: tuple, row: int, slate: Array, work: tuple) -> int:
    """Put each item's crossed numbers in lanes, and return the length of the slate."""
    numbers, first = inputs[2], len(columns[2])
    for slot in range(len(slate)):
        if slate[slot] < 0:
            return slot
        for j in range(numbers.shape[2] - first):
            work[4][slot, j] = numbers[min(row, len(numbers) - 1), slate[slot], first + j]
    return len(slate)


@inlined
def _slot(
    inputs: tuple, columns: tuple, row: int, slate: Array, slot: int, ones: int, work: tuple
) -> tuple[int, int]:
    """List one slot's features after the first `ones`. Return the lengths of the two lists."""
    _, crossing, numbers, levels, first_position = inputs
    position, _, components, level_columns, block_columns, crossed, repeats, pairs = columns
    levels, lanes, near_levels = levels[min(row, len(levels) - 1)], work[4], work[5]
    item, own, by_side = slate[slot], get(lanes, slot), block_columns.shape[1]

    ones = _one(work, ones, position[min(first_position[row] + slot, len(position) - 1)], 1.0)
    for j in range(len(components)):
        ones = _one(work, ones, components[j], numbers[min(row, len(numbers) - 1), item, j])
    blocks = _crossed_block(work, 0, 0, own, crossing[row])
    blocks = _block(work, blocks, 1, most(-0.5 - own, 0.0))  # a bend on either side of the mean
    blocks = _block(work, blocks, 2, most(own - 0.5, 0.0))
    for g in range(levels.shape[1]):
        level = levels[item, g]
        if level >= crossed.shape[1]:
            ones = _one(work, ones, level_columns[level], 1.0)
        elif level >= 0:
            ones = _crossed_one(work, ones, crossed[0, level], 1.0, crossing[row])

    for side in range(len(repeats)):  # the items above, then those below
        step, beside = 2 * side - 1, min(len(slate) - 1 - slot if side else slot, NEIGHBOURS)
        near, plain, bearing, start = full(0.0), full(0.0), 1.0, (side + 1) * by_side
        for distance in range(1, beside + 1):
            bearing *= DECAY
            near += bearing * get(lanes, slot + step * distance)
            plain += get(lanes, slot + step * distance)
        # Their fading sum, their plain sum, and their likeness to this item.
        blocks = _crossed_block(work, blocks, start, near, crossing[row])
        blocks = _block(work, blocks, start + 1, plain)
        blocks = _block(work, blocks, start + 2, near * own)
        for g in range(levels.shape[1] if len(level_columns) else 0):
            # Their levels' fading sum, repeats of this item's level, and pairs of common levels.
            level, same, bearing = levels[item, g], 0.0, 1.0
            for distance in range(1, beside + 1):
                other, bearing = levels[slate[slot + step * distance], g], bearing * DECAY
                same += level >= 0 and level == other
                if 0 <= other < len(near_levels):
                    near_levels[other] += bearing
                if 0 <= level < pairs.shape[1] and 0 <= other < pairs.shape[1]:
                    ones = _one(work, ones, pairs[side, level, other], 1.0)
            ones = _one(work, ones, repeats[side, g], same)
            for distance in range(1, beside + 1):
                other = levels[slate[slot + step * distance], g]
                if 0 <= other < len(near_levels) and near_levels[other]:
                    x, near_levels[other] = near_levels[other], 0.0
                    ones = _crossed_one(work, ones, crossed[side + 1, other], x, crossing[row])
    return ones, blocks


@inlined
def _crossed_one(work: tuple, count: int, columns: Array, x: float, crossing: Array) -> int:
    """A feature alone and × context."""
    count = _one(work, count, columns[0], x)
    for c in range(len(crossing)):
        count = _one(work, count, columns[1 + c], x * crossing[c])
    return count


@inlined
def _crossed_block(work: tuple, count: int, start: int, x: Lanes, crossing: Array) -> int:
    count = _block(work, count, start, x)
    for c in range(len(crossing)):
        if crossing[c] != 0:
            count = _block(work, count, start + 3 + c, x * crossing[c])
    return count


@compiled
def _design(
    inputs: tuple, columns: tuple, items: Array, places: Array, work: tuple, out: tuple
) -> None:
    starts, block_columns, done = out[3], columns[4], 0
    crossed_numbers, by_side = inputs[2].shape[2] - len(columns[2]), block_columns.shape[1]
    for row in range(len(items)):
        shared = _request(inputs, columns, row, work)
        slate = items[row][: _load(inputs, columns, row, items[row], work)]
        for slot in range(len(slate)):
            ones, blocks = _slot(inputs, columns, row, slate, slot, shared, work)
            count = np.int64(starts[done])
            for j in range(out[0].shape[1]):
                out[0][done, j] = 0.0
            for j in range(ones):
                count = _store(out, places, done, count, work[0][j], work[1][j])
            for b in range(blocks):
                side = int(work[2][b] >= by_side) + int(work[2][b] >= 2 * by_side)
                own = block_columns[side, work[2][b] - side * by_side]
                for j in range(crossed_numbers):
                    count = _store(out, places, done, count, own[j], work[3][b, j])
            done += 1
            starts[done] = count


@inlined
def _store(out: tuple, places: Array, row: int, count: int, column: int, x: float) -> int:
    if places[column] >= 0:
        out[0][row, np.uint32(places[column])] += x
    elif x != 0:
        out[1][count], out[2][count] = x, column
        return count + 1
    return count


@compiled
def _predict(
    inputs: tuple,
    columns: tuple,
    slates: Array,
    shares: Array,
    folds: Array,
    model: tuple,
    work: tuple,
    of_request: Array,
    out: Array,
) -> None:
    for row in range(len(slates)):
        beta, by_block, bounds = model[0][folds[row]], model[1][folds[row]], model[2][folds[row]]
        shared = _request(inputs, columns, row, work)
        for k in range(len(out)):
            for part in range(2):
                of_request[k, part] = _dot(beta[k, part], by_block[k, part], work, shared, 0)
        for draw in range(slates.shape[1]):
            if shares[row, draw] == 0:
                continue
            slate = slates[row, draw][: _load(inputs, columns, row, slates[row, draw], work)]
            for slot in range(len(slate)):
                ones, blocks = _slot(inputs, columns, row, slate, slot, 0, work)
                for k in range(len(out)):
                    logit = of_request[k, 0] + _dot(beta[k, 0], by_block[k, 0], work, ones, blocks)
                    amount = bounds[k, 0]
                    if bounds[k, 0] < bounds[k, 1]:
                        amount = _dot(beta[k, 1], by_block[k, 1], work, ones, blocks)
                        amount = min(max(of_request[k, 1] + amount, bounds[k, 0]), bounds[k, 1])
                    out[k, row, slot] += shares[row, draw] * amount / (1 + math.exp(-logit))


@inlined
def _dot(beta: Array, by_block: Array, work: tuple, ones: int, blocks: int) -> float:
    single, together = 0.0, full(0.0)
    for j in range(ones):
        single += beta[work[0][j]] * work[1][j]
    for b in range(blocks):
        together += get(by_block, work[2][b]) * get(work[3], b)
    return single + total(together)


@compiled
def sparse_gram(
    csr: tuple, rows: Array, roots: Array, dense: Array, half: Array, across: Array
) -> None:
    """With S those rows of the sparse columns, times `roots`, add half of Sᵀ S to `half`, which
    with its transpose gives the whole, and Sᵀ `dense` to `across`. These two are in lanes."""
    values, columns, starts = csr
    for k in range(len(rows)):
        own, end = dense[k], np.uint32(starts[rows[k] + 1])
        for a in range(np.uint32(starts[rows[k]]), end):
            column, x = np.uint32(columns[a]), roots[k] * values[a]
            line, sums, weighted = half[column], across[column], x * roots[k]
            line[column] += 0.5 * x * x
            for b in range(np.uint32(a + 1), end):
                line[np.uint32(columns[b])] += weighted * values[b]
            for j in range(len(own)):
                put(sums, j, get(sums, j) + x * get(own, j))
