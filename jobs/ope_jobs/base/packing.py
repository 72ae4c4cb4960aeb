"""Runs of rows as one binary value each, because Spark's cost goes by values more than by bytes.

A run holds each column's cells in turn, and then the characters of each text column. A number's or
a time's cell is its 8 bytes, and a text's is its length in 4, all little-endian. Stored slates rely
on this never changing.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ope_core.data.arrays import Array
from ope_jobs.base import arrow

_NULL = 0x7FF8_0000_0000_0BAD  # NaN as a float, and as a time 290,000 years away
_NO_TEXT = -1


def pack(columns: Sequence[pa.Array], bounds: Array) -> pa.Array:
    """A value for the rows between each two neighbours in `bounds`."""
    cells, texts = [], []
    for column in columns:
        if pa.types.is_string(column.type):
            offsets, characters = arrow.text_buffers(column)
            texts.append(_cut(characters, offsets[bounds]))
            values = _marked(np.diff(offsets).astype("<i4", copy=False), column, _NO_TEXT)
        else:
            wide = column if pa.types.is_float64(column.type) else column.cast(pa.int64())
            data = np.frombuffer(wide.buffers()[1] or b"", "<i8", wide.offset + len(wide))
            values = _marked(data[wide.offset :], column, _NULL)
        cells.append(_cut(values, bounds * values.itemsize))
    pieces = cells + texts
    return pc.binary_join_element_wise(*pieces, b"") if len(pieces) > 1 else pieces[0]


def unpack(runs: pa.Array, sizes: Array, kinds: Sequence[pa.DataType]) -> list[pa.Array]:
    """The columns of all runs together. `sizes` are the runs' numbers of rows."""
    offsets, data = arrow.text_buffers(runs)
    at = offsets[:-1].astype(np.int64)

    def following(lengths: Array) -> Array:
        """The next bytes of each run."""
        edges = np.stack([at, at + lengths], axis=1).ravel()
        at[:] += lengths
        if lengths.sum() in (0, offsets[-1] - offsets[0]):
            return data[offsets[0] : offsets[0] + lengths.sum()]
        return arrow.text_buffers(_cut(data, edges).take(np.arange(0, len(edges), 2)))[1]

    widths = [4 if pa.types.is_string(kind) else 8 for kind in kinds]
    cells = [following(sizes * width).view(f"<i{width}") for width in widths]
    bounds, columns = arrow.bounds(sizes), []
    for kind, values in zip(kinds, cells, strict=True):
        if pa.types.is_string(kind):
            ends = arrow.bounds(values.clip(0))
            buffers = [ends.astype(np.int32), following(np.diff(ends[bounds]))]
            columns.append(_array(kind, values != _NO_TEXT, buffers))
        else:
            wide = kind if kind.bit_width == 64 else pa.int64()
            columns.append(_array(wide, values != _NULL, [values]).cast(kind))
    return columns


def _marked(values: Array, column: pa.Array, null: int) -> Array:
    if not column.null_count:
        return values
    return np.where(arrow.is_valid(column), values, values.dtype.type(null))


def _cut(data: Array, edges: Array) -> pa.Array:
    buffers = [None, pa.py_buffer(edges.astype(np.int32)), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.binary(), len(edges) - 1, buffers)


def _array(kind: pa.DataType, valid: Array, buffers: list[Array]) -> pa.Array:
    mask = None if valid.all() else pa.py_buffer(np.packbits(valid, bitorder="little"))
    return pa.Array.from_buffers(kind, len(valid), [mask, *map(pa.py_buffer, buffers)])
