"""Arrow's lists and text as numpy arrays, with no loop over rows."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ope_core.data.arrays import Array
from ope_core.data.hashing import mix

_WHOLE_NUMBER = r"^(0|-?[1-9][0-9]{0,36})$"


def lengths(lists: pa.Array) -> Array:
    return to_numpy(pc.list_value_length(lists), 0).astype(np.int64)


def owners(lists: pa.Array) -> Array:
    """For each element of the flattened lists, its row."""
    return np.repeat(np.arange(len(lists)), lengths(lists))


def ranks(owner: Array) -> Array:
    """Each element's index within its row. `owner` is sorted."""
    sizes = np.bincount(owner)
    return np.arange(len(owner)) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def as_lists(values: Any, owner: Array, rows: int) -> pa.Array:
    """The inverse of flattening. `owner` is sorted."""
    offsets = np.concatenate([[0], np.cumsum(np.bincount(owner, minlength=rows))])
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


def hash_text(texts: pa.Array) -> Array:
    """An int64 for each text; null hashes as ''. Stored nights rely on it never changing."""
    texts = pc.fill_null(texts, "").cast(pa.large_string())
    _, offsets, data = texts.buffers()
    bounds = np.frombuffer(offsets, np.int64)[texts.offset : texts.offset + len(texts) + 1]
    characters = np.frombuffer(data or b"", np.uint8)[bounds[0] : bounds[-1]]
    bounds = bounds - bounds[0]
    place = np.arange(len(characters)) - np.repeat(bounds[:-1], np.diff(bounds))
    running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(mix(place * 256 + characters))])
    return mix(np.diff(running[bounds])).view(np.int64)


def id_order(ids: pa.Array) -> Array:
    """The indices that sort ids: whole numbers by value, then the rest as text."""
    whole = to_numpy(pc.match_substring_regex(ids, _WHOLE_NUMBER))
    numbers, texts = np.flatnonzero(whole), np.flatnonzero(~whole)
    by_value = pc.array_sort_indices(ids.take(numbers).cast(pa.decimal128(38, 0)))
    as_text = pc.array_sort_indices(ids.take(texts))
    return np.concatenate([numbers[to_numpy(by_value)], texts[to_numpy(as_text)]])


def encode_ids(*columns: pa.Array) -> tuple[pa.Array, list[Array]]:
    """The distinct ids in order, and each column as indices into them. Null counts as ''."""
    texts = pa.concat_arrays([column.cast(pa.string()) for column in columns])
    encoded = pc.dictionary_encode(pc.fill_null(texts, "") if texts.null_count else texts)
    order = id_order(encoded.dictionary)
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    codes = rank[to_numpy(encoded.indices)]
    ends = np.cumsum([len(column) for column in columns])
    return encoded.dictionary.take(order), np.split(codes, ends[:-1])


def lookup(keys: Array, wanted: Array) -> Array:
    """Where each wanted key first stands in the sorted `keys`, or -1."""
    if not len(keys):
        return np.full(wanted.shape, -1)
    at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[at] == wanted, at, -1)


def to_ipc(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_file(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def from_ipc(data: bytes) -> pa.Table:
    return pa.ipc.open_file(data).read_all()
