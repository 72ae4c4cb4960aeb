"""Tallies' numbers as bytes: a line of JSON, little-endian doubles, and a checksum.

The line lists the tallies' distinct headers, the matrices' shapes, and each tally's header and
matrix. The doubles are each matrix's buckets and values, then for each tally its columns and its
further arrays. Equal columns are kept once: those of caps that cut nothing, the logged rewards
beside every policy, the baseline inside every tally.
"""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ope_core.data.arrays import Array
from ope_core.inference.sums import Arrays

FORMAT = 3
_WORD = 8


class Packed(NamedTuple):
    """A tally. `header` is JSON, with the shapes of the "sums", "largest" and "common" arrays.

    common: the sums that format 2 kept outside the buckets.
    """

    header: str
    buckets: Array
    sums: Arrays
    largest: Arrays
    common: Arrays


def pack(tallies: Sequence[Packed]) -> bytes:
    headers: dict[str, int] = {}
    # For each set of buckets a matrix: its number, its buckets and its distinct columns.
    matrices: dict[bytes, tuple[int, Array, dict[bytes, int]]] = {}
    entries, arrays = [], []
    for tally in tallies:
        new: tuple[int, Array, dict[bytes, int]] = len(matrices), tally.buckets, {}
        number, _, known = matrices.setdefault(tally.buckets.tobytes(), new)
        tables = (x.reshape(len(x), math.prod(x.shape[1:])).T for x in tally.sums.values())
        columns = [known.setdefault(_doubles(x), len(known)) for table in tables for x in table]
        rest = np.concatenate([[], *map(np.ravel, tally.largest.values())])
        header = headers.setdefault(tally.header, len(headers))
        entries.append((header, number, len(columns), len(rest)))
        arrays += [np.array(columns), rest]
    shapes, tables_of_buckets = [], []
    for _, buckets, known in matrices.values():
        shapes.append((len(buckets), len(known)))
        values = np.frombuffer(b"".join(known), "<f8").reshape(len(known), len(buckets))
        tables_of_buckets += [buckets, values.T]
    index = {"format": FORMAT, "headers": list(headers), "matrices": shapes, "tallies": entries}
    line = json.dumps(index).encode()
    parts = [line + b" " * (-(len(line) + 1) % _WORD) + b"\n"]
    parts += map(_doubles, tables_of_buckets + arrays)
    checksum = sum(map(_checksum, parts)) % 2**64
    return b"".join([*parts, checksum.to_bytes(_WORD, "little")])


def first_line(data: bytes) -> tuple[Any, int]:
    """Its JSON, in any format, and where the rest begins."""
    end = data.index(b"\n")
    return json.loads(data[:end]), end + 1


def unpack(index: Any, data: bytes, start: int) -> Iterator[Packed]:
    """After `first_line`. Equal sums are one array. Raises ValueError where `data` is damaged."""
    if index["format"] not in (2, FORMAT):  # which lie alike, and differ in their sums
        raise ValueError(f"it has format {index['format']}, not {FORMAT}")
    body = memoryview(data)[:-_WORD]
    if len(body) % _WORD or _checksum(body) != int.from_bytes(data[-_WORD:], "little"):
        raise ValueError("its checksum is wrong")
    doubles, at = np.frombuffer(body[start:], "<f8"), 0

    def read(size: int) -> Array:
        nonlocal at
        at += size
        return doubles[at - size : at]

    def further(shapes: Mapping[str, list[int]]) -> Arrays:
        return {name: read(math.prod(x)).reshape(x).copy() for name, x in shapes.items()}

    # Each with the sums that were already taken from it, by their shape and columns.
    matrices: list[tuple[Array, Array, dict[tuple[int, ...], Array]]] = [
        (read(rows).astype(np.intp), read(rows * width).reshape(rows, width).T, {})
        for rows, width in index["matrices"]
    ]
    headers = [json.loads(text) for text in index["headers"]]
    for number, matrix, width, _ in index["tallies"]:
        (buckets, values, known), header = matrices[matrix], headers[number]
        columns, sums, end = read(width).astype(np.intp).tolist(), {}, 0
        for name, shape in header["sums"].items():
            own = columns[end : (end := end + math.prod(shape))]
            if (key := (len(shape), *shape, *own)) not in known:
                known[key] = values[own].T.reshape(len(buckets), *shape)
            sums[name] = known[key]
        largest, common = further(header["largest"]), further(header.get("common", {}))
        yield Packed(index["headers"][number], buckets, sums, largest, common)


def _doubles(values: Array) -> bytes:
    return values.astype("<f8", copy=False).tobytes()


def _checksum(data: bytes | memoryview) -> int:
    """The sum of its words, which is ten times as fast as a CRC."""
    return int(np.frombuffer(data, "<u8").sum())
