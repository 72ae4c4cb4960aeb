"""Mergeable statistics: sums per bucket of users, and the largest values seen."""

import io
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.hashing import BUCKETS
from ope_core.errors import InputError

FORMAT = 1


@dataclass(frozen=True, eq=False)
class Tally:
    """What a batch of slates reduces to. Tallies add, so any partitioning gives the same total.

    sums: name -> (BUCKETS, ...). When tallies are added, further axes (position, for one) are
        padded with zeros to the longer length, and a name that one side lacks counts as zeros.
    largest: name -> (k, ...), the k largest values in falling order, -inf where there were fewer.

    `Tally()` is the empty tally, and `tally[name]` is `tally.sums[name]`.
    """

    sums: Mapping[str, Array] = field(default_factory=dict)
    largest: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        buckets: Array,
        sums: Mapping[str, Array],
        largest: Mapping[str, Array] | None = None,
        keep: int = 1,
    ) -> "Tally":
        """Add up per-slate `sums` (n, ...) by bucket, and `keep` the top rows of `largest`."""
        from scipy.sparse import csc_array

        n = len(buckets)
        membership = csc_array((np.ones(n), buckets, np.arange(n + 1)), shape=(BUCKETS, n))
        totals = {}
        for name, values in sums.items():
            axes = values.shape[1:]
            columns = np.asarray(values, dtype=np.float64).reshape(n, int(np.prod(axes)))
            totals[name] = (membership @ columns).reshape(BUCKETS, *axes)
        return cls(totals, {name: _top(values, keep) for name, values in (largest or {}).items()})

    def __getitem__(self, name: str) -> Array:
        return self.sums[name]

    def __contains__(self, name: str) -> bool:
        return name in self.sums

    def total(self, name: str) -> Array:
        """The sum over all buckets."""
        return self.sums[name].sum(axis=0)

    def __add__(self, other: "Tally") -> "Tally":
        sums = {**self.sums, **other.sums}
        for name in self.sums.keys() & other.sums.keys():
            ours, theirs = _align(self.sums[name], other.sums[name], 0.0)
            sums[name] = ours + theirs
        largest = {**self.largest, **other.largest}
        for name in self.largest.keys() & other.largest.keys():
            ours, theirs = _align(self.largest[name], other.largest[name], -np.inf)
            largest[name] = _top(np.concatenate([ours, theirs]), len(ours))
        return Tally(sums, largest)

    def to_bytes(self) -> bytes:
        """A line of JSON, a bit for each bucket, and the buckets in use as little-endian doubles.

        A month's review reads a thousand tallies, and .npz spends most of that on array headers.
        """
        used = np.zeros(BUCKETS, dtype=bool)
        for values in self.sums.values():
            used |= values.reshape(BUCKETS, -1).any(axis=1)
        header = {
            "format": FORMAT,
            "sums": {name: values.shape[1:] for name, values in self.sums.items()},
            "largest": {name: values.shape for name, values in self.largest.items()},
        }
        arrays = [*(values[used] for values in self.sums.values()), *self.largest.values()]
        parts = [np.packbits(used), *(values.astype("<f8") for values in arrays)]
        return json.dumps(header).encode() + b"\n" + b"".join(part.tobytes() for part in parts)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Tally":
        """The inverse of `to_bytes`. Nothing is unpickled."""
        stream = io.BytesIO(data)

        def read(*shape: int) -> Array:
            return np.frombuffer(stream.read(8 * math.prod(shape)), "<f8").reshape(shape)

        try:
            header = json.loads(stream.readline())
            if header["format"] != FORMAT:
                raise ValueError(f"it has format {header['format']}, not {FORMAT}")
            bits = np.frombuffer(stream.read(BUCKETS // 8), np.uint8).reshape(BUCKETS // 8)
            used = np.flatnonzero(np.unpackbits(bits))
            sums = {k: _spread(read(len(used), *axes), used) for k, axes in header["sums"].items()}
            return cls(sums, {k: read(*shape).copy() for k, shape in header["largest"].items()})
        except (KeyError, ValueError, TypeError) as error:
            raise InputError(f"A stored tally cannot be read ({error}); recompute it") from None


def _spread(rows: Array, used: Array) -> Array:
    full = np.zeros((BUCKETS, *rows.shape[1:]))
    full[used] = rows
    return full


def _top(values: Array, keep: int) -> Array:
    top = np.full((keep, *values.shape[1:]), -np.inf)
    if len(values) > keep:
        values = np.partition(values, -keep, axis=0)[-keep:]
    top[: len(values)] = np.sort(values, axis=0)[::-1]
    return top


def _align(a: Array, b: Array, fill: float) -> tuple[Array, Array]:
    if a.shape == b.shape:
        return a, b
    shape = np.maximum(a.shape, b.shape)
    a, b = (np.pad(x, [(0, gap) for gap in shape - x.shape], constant_values=fill) for x in (a, b))
    return a, b
