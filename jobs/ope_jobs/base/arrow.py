"""Arrow's lists and text as numpy arrays, with no loop over rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ope_core.data.arrays import Array
from ope_core.data.hashing import mix


def lengths(lists: pa.Array) -> Array:
    return to_numpy(pc.list_value_length(lists), 0).astype(np.int64)


def owners(lists: pa.Array) -> Array:
    """For each element of the flattened lists, its row."""
    return np.repeat(np.arange(len(lists)), lengths(lists))


def ranks(owner: Array) -> Array:
    """Each element's index within its row. `owner` is sorted."""
    sizes = np.bincount(owner)
    return np.arange(len(owner)) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def bounds(sizes: Array) -> Array:
    """Where each of some neighbouring stretches begins, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes)])


def as_lists(values: Any, owner: Array, rows: int) -> pa.Array:
    """The inverse of flattening. `owner` is sorted."""
    offsets = bounds(np.bincount(owner, minlength=rows))
    return pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), values)


def to_numpy(values: pa.Array, null: Any = np.nan) -> Array:
    if pa.types.is_timestamp(values.type):
        values = values.cast(pa.int64())
    filled = pc.fill_null(values, null) if values.null_count else values
    return filled.to_numpy(zero_copy_only=False)


def is_valid(values: pa.Array) -> Array:
    return to_numpy(values.is_valid())


def same_as_previous(*columns: Array) -> Array:
    """True for each element that equals the one before it in every column. NaN equals NaN."""
    same = np.arange(len(columns[0])) > 0
    for column in columns:
        here, before = column[1:], column[:-1]
        same[1:] &= (here == before) | ((here != here) & (before != before))
    return same


def changes(column: pa.Array) -> Array:
    """True for the first value and each that differs from the one before. Nulls are equal."""
    changed = np.ones(len(column), dtype=bool)
    here, before = column[1:], column[:-1]
    changed[1:] = to_numpy(pc.not_equal(here, before), False)
    if column.null_count:
        changed[1:] |= np.diff(is_valid(column))
    return changed


def text_buffers(texts: pa.Array) -> tuple[Array, Array]:
    """The offsets and the bytes of a column of text or binary values."""
    _, offsets, data = texts.buffers()
    if not len(texts):
        return np.zeros(1, np.int32), np.zeros(0, np.uint8)
    large = texts.type in (pa.large_string(), pa.large_binary())
    edges = np.frombuffer(offsets, "<i8" if large else "<i4", texts.offset + len(texts) + 1)
    return edges[texts.offset :], np.frombuffer(data or b"", np.uint8)


def hash_text(texts: pa.Array) -> Array:
    """An int64 for each text; null hashes as ''. Stored nights rely on it never changing."""
    from ope_jobs.base.ids import hash_all

    hash_all(*_as_ids(texts), hashes := np.empty(len(texts), np.uint64))
    return hashes.view(np.int64)


def _as_ids(texts: pa.Array) -> tuple[Array, Array]:
    edges, data = text_buffers(pc.fill_null(texts, "") if texts.null_count else texts)
    return np.subtract(edges, edges[0], dtype=np.int64), data[edges[0] : edges[-1]]


def hash_rows(columns: Sequence[pa.Array]) -> Array:
    """An int64 for each row, which tells a null from any value."""
    digest = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        if pa.types.is_floating(column.type):
            column = pc.add(column, 0.0)  # -0.0 is 0.0
        hashes = hash_text(column.cast(pa.string())).view(np.uint64)
        digest = mix(digest ^ hashes) + is_valid(column)
    return digest.view(np.int64)


def id_order(ids: pa.Array) -> Array:
    """The indices that sort ids: whole numbers by value, then the rest as text."""
    return order_within(np.zeros(len(ids), np.int64), ids)[0]


def order_within(owner: Array, ids: pa.Array) -> tuple[Array, Array]:
    """The indices that sort by owner and then as `id_order` does, stably. Null counts as ''.

    Also, in that order, whether each is the first with its owner and its id.
    """
    from ope_jobs.base.ids import sort_groups

    order, sizes = np.argsort(owner, kind="stable"), np.bincount(owner)
    fresh, work = np.empty(len(ids), bool), np.empty((2, 2, sizes.max(initial=0)), np.int64)
    sort_groups(*_as_ids(ids), bounds(sizes), order, fresh, work)
    return order, fresh


def lookup(keys: Array, wanted: Array) -> Array:
    """Where each wanted key first stands in the sorted `keys`, or -1."""
    if not len(keys):
        return np.full(wanted.shape, -1)
    at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[at] == wanted, at, -1)


def concatenate(batches: Sequence[pa.RecordBatch]) -> pa.RecordBatch:
    if len(batches) == 1:
        return batches[0]
    columns = zip(*(batch.columns for batch in batches), strict=True)
    return pa.record_batch([*map(pa.concat_arrays, columns)], schema=batches[0].schema)


def to_ipc(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_file(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def from_ipc(data: bytes) -> pa.Table:
    return pa.ipc.open_file(data).read_all()
