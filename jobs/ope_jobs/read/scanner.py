"""A compiled pass over JSON text that tells when a value stands where none of its kind has."""

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.compiled import compiled, inlined
from ope_jobs.base.limits import RECORD_DEPTH

_QUOTE, _APOSTROPHE, _ESCAPE, _COLON, _COMMA, _SPACE, _N = b"\"'\\:, n"
_OBJECT, _LIST, _OBJECT_END, _LIST_END = b"{[}]"
_PRIME, _PROBES = np.uint64(0x9E3779B97F4A7C15), 16


def next_novel(data: Array, offsets: Array, start: int, seen: Array) -> int:
    """The first record from `start` that adds to the hash table `seen`, or the end."""
    parents, in_list = np.zeros(RECORD_DEPTH + 2, np.uint64), np.zeros(RECORD_DEPTH + 2, bool)
    return int(_scan(data, offsets, start, seen, parents, in_list))


@compiled
def _scan(
    data: Array, offsets: Array, start: int, seen: Array, parents: Array, in_list: Array
) -> int:
    """By depth, `parents` holds the hash of each open value's path, and `in_list` its kind."""
    for record in range(start, len(offsets) - 1):
        at, end = offsets[record], offsets[record + 1]
        if at == end or data[at] != _OBJECT:
            continue
        depth, path, is_value, novel = 0, np.uint64(1), True, False
        while at < end and 0 <= depth <= RECORD_DEPTH:
            byte = data[at]
            at += 1
            if byte <= _SPACE:
                continue
            if byte in (_OBJECT_END, _LIST_END):
                depth, is_value = depth - 1, False
            elif byte in (_COMMA, _COLON):
                is_value = byte == _COLON or in_list[depth]
                path = path if byte == _COLON else parents[depth]
            elif is_value:
                nested = byte in (_OBJECT, _LIST)
                path = _mixed(path, byte if nested or byte == _N else _QUOTE)
                novel |= _added(seen, path)
                is_value = byte == _LIST
                if nested:
                    depth += 1
                    parents[depth], in_list[depth] = path, byte == _LIST
                elif byte in (_QUOTE, _APOSTROPHE):
                    at = _past_text(data, at, end, byte)
            elif byte in (_QUOTE, _APOSTROPHE):
                after = _past_text(data, at, end, byte)
                for index in range(at, after):
                    path = _mixed(path, data[index])
                at = after
        if novel:
            return record
    return len(offsets) - 1


@inlined
def _mixed(state: np.uint64, byte: int) -> np.uint64:
    state = (state ^ np.uint64(byte)) * _PRIME
    return state ^ (state >> np.uint64(32))


@inlined
def _past_text(data: Array, at: int, end: int, quote: int) -> int:
    while at < end and data[at] != quote:
        at += 2 if data[at] == _ESCAPE else 1
    return min(at + 1, end)


@inlined
def _added(seen: Array, key: np.uint64) -> bool:
    """Where the table is too full to tell, the key counts as new."""
    for probe in range(_PROBES):
        slot = (key + np.uint64(probe)) & np.uint64(len(seen) - 1)
        if seen[slot] == key:
            return False
        if seen[slot] == 0:
            seen[slot] = key
            break
    return True
