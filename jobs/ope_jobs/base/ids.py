"""Compiled loops over ids as Arrow holds them: `offsets` into `data`. This imports numba."""

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.compiled import compiled, inlined

_MINUS, _ZERO, _NINE = b"-09"
_MOST_DIGITS = 37
_NUMBERS, _TEXT = 40, 127  # a key's first byte. A number adds its count of digits, with its sign.
_HEAD = 7  # the bytes that fit beside that in an int64
_STEP, _FIRST, _SECOND = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)


@compiled
def hash_all(offsets: Array, data: Array, out: Array) -> None:
    """out: uint64. It mixes the sum of the mixed bytes, each of which carries its place."""
    for at in range(len(out)):
        total, start = np.uint64(0), offsets[at]
        for place in range(offsets[at + 1] - start):
            total += _mix(np.uint64(place * 256 + data[start + place]))
        out[at] = _mix(total)


@inlined
def _mix(value: np.uint64) -> np.uint64:
    """`hashing.mix` of one number."""
    z = value + _STEP
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@compiled
def sort_groups(
    offsets: Array, data: Array, bounds: Array, order: Array, fresh: Array, work: Array
) -> None:
    """Sort each stretch of `order` between `bounds` by id, stably, and mark each id's first place.

    work: (2, 2, the longest stretch), for the keys and the indices on either side of a merge.
    """
    for group in range(len(bounds) - 1):
        own = order[bounds[group] : bounds[group + 1]]
        size, shared = len(own), _shared_start(offsets, data, own)
        for at in range(size):
            work[0, 0, at] = _key(data[offsets[own[at]] : offsets[own[at] + 1]], shared)
            work[0, 1, at] = own[at]
        side, width = 0, 1
        while width < size:
            for start in range(0, size, 2 * width):
                middle, end = min(start + width, size), min(start + 2 * width, size)
                _merge(offsets, data, work[side], work[1 - side], (start, middle, end))
            side, width = 1 - side, 2 * width
        keys = work[side, 0]
        for at in range(size):
            own[at] = work[side, 1, at]
            same = at > 0 and keys[at] == keys[at - 1]
            same = same and _compare(offsets, data, own[at - 1], own[at]) == 0
            fresh[bounds[group] + at] = not same


@inlined
def _shared_start(offsets: Array, data: Array, own: Array) -> int:
    """How many leading bytes all of these ids have in common."""
    if not len(own):
        return 0
    first = offsets[own[0]]
    shared = offsets[own[0] + 1] - first
    for index in own:
        start, same = offsets[index], 0
        shared = min(shared, offsets[index + 1] - start)
        while same < shared and data[start + same] == data[first + same]:
            same += 1
        shared = same
    return int(shared)


@inlined
def _key(text: Array, shared: int) -> int:
    """An int64 from the id's kind and its first bytes after the `shared` ones.

    Where two keys differ, they are in the order of their ids. Equal ones need `_compare`.
    """
    negative = int(len(text) > 0 and text[0] == _MINUS)
    digits = len(text) - negative
    whole = 0 < digits <= _MOST_DIGITS and (text[negative] != _ZERO or len(text) == 1)
    at = negative
    while whole and at < len(text):
        whole, at = _ZERO <= text[at] <= _NINE, at + 1
    head = 0
    for at in range(shared, shared + _HEAD):
        head = head * 256 + (text[at] if at < len(text) else 0)
    if whole and negative:
        return ((_NUMBERS - digits + 1) << 8 * _HEAD) - 1 - head
    return ((_NUMBERS + digits if whole else _TEXT) << 8 * _HEAD) + head


@inlined
def _merge(offsets: Array, data: Array, source: Array, out: Array, edges: tuple[int, ...]) -> None:
    """Two neighbouring sorted stretches of keys and indices become one."""
    start, middle, end = edges
    left, right = start, middle
    for at in range(start, end):
        later = left == middle
        if left < middle and right < end:
            key = source[0, left]
            later = source[0, right] < key
            if source[0, right] == key:
                sign = -1 if key < _NUMBERS << 8 * _HEAD else 1
                later = sign * _compare(offsets, data, source[1, right], source[1, left]) < 0
        taken = right if later else left
        out[0, at], out[1, at] = source[0, taken], source[1, taken]
        left, right = left + 1 - later, right + later


@inlined
def _compare(offsets: Array, data: Array, one: int, other: int) -> int:
    """Below 0 if `one` comes first as text, and 0 if they are equal."""
    a, b = data[offsets[one] : offsets[one + 1]], data[offsets[other] : offsets[other + 1]]
    for at in range(min(len(a), len(b))):
        if a[at] != b[at]:
            return -1 if a[at] < b[at] else 1
    return len(a) - len(b)
