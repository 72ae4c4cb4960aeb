"""Mergeable statistics: sums per bucket of users, and the largest values seen."""

import io
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.hashing import BUCKETS
from ope_core.errors import InputError
from ope_core.inference import format_1

FORMAT = 2
_HELD = ("sums", "largest", "axes", "reasons")


class UnlikeTallies(InputError):
    """Two tallies were taken in different ways, so their sum would mean nothing."""


class Unavailable(KeyError):
    """A tally does not give what was asked of it. The argument is the reason, for the user."""


@dataclass(frozen=True)
class Axis:
    """What the columns of a sum stand for. Only POSITION has no labels, and any length."""

    name: str
    labels: tuple[str, ...] = ()


POSITION = Axis("position")


class Along:
    """An array with a row a slate, and what its further axes are."""

    def __init__(self, values: Array, *axes: Axis) -> None:
        self.values, self.axes = values, axes


@dataclass(frozen=True)
class Common:
    """A batch's total of what belongs to no user, such as the error of the model that scored it."""

    values: Array


# Each slate's term of each sum: (n,), or (n, ...) along axes.
Terms = dict[str, Array | Along | Common]


@dataclass(frozen=True, eq=False)
class Tally:
    """What a batch of slates reduces to. Tallies add, so any partitioning gives the same total.

    sums: name -> (BUCKETS, ...).
    largest: name -> (k, ...), the k largest values in falling order, -inf where there were fewer.
    axes: name -> the further axes of either. They must agree for tallies to add.
    about: settings that give the sums their meaning. They must agree too.
    reasons: why something could not be summed, for all slates or for some.
    partial: the sums that only some of the added tallies had. They are not `in` this one.
    common: name -> a sum that has no buckets.

    `Tally()` is the empty tally.
    """

    sums: Mapping[str, Array] = field(default_factory=dict)
    largest: Mapping[str, Array] = field(default_factory=dict)
    axes: Mapping[str, tuple[Axis, ...]] = field(default_factory=dict)
    about: Mapping[str, str] = field(default_factory=dict)
    reasons: Mapping[str, str] = field(default_factory=dict)
    partial: frozenset[str] = frozenset()
    common: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        buckets: Array,
        terms: Mapping[str, Array | Along | Common],
        largest: Mapping[str, tuple[int, Array | Along]] | None = None,
        about: Mapping[str, str] | None = None,
        reasons: Mapping[str, str] | None = None,
    ) -> "Tally":
        """Add up `terms` by bucket, and keep the top k rows of each (k, values) in `largest`."""
        from scipy.sparse import csc_array

        n, axes = len(buckets), {}
        membership = csc_array((np.ones(n), buckets, np.arange(n + 1)), shape=(BUCKETS, n))

        def checked(name: str, given: Array | Along) -> Array:
            along = given if isinstance(given, Along) else Along(given)
            shape = along.values.shape[1:]
            if len(shape) != len(along.axes) or any(
                axis != POSITION and len(axis.labels) != size
                for axis, size in zip(along.axes, shape, strict=True)
            ):
                raise ValueError(f"{name!r} has columns {shape}: name them with Along and Axis")
            if shape:
                axes[name] = along.axes
            return np.asarray(along.values, dtype=np.float64)

        def summed(values: Array) -> Array:
            shape = values.shape[1:]
            return (membership @ values.reshape(n, math.prod(shape))).reshape(BUCKETS, *shape)

        sums = {k: summed(checked(k, x)) for k, x in terms.items() if not isinstance(x, Common)}
        common = {name: x.values for name, x in terms.items() if isinstance(x, Common)}
        tops = {name: _top(checked(name, x), k) for name, (k, x) in (largest or {}).items()}
        return cls(sums, tops, axes, about or {}, reasons or {}, common=common)

    def __getitem__(self, name: str) -> Array:
        if name not in self:
            some = "only some of the pooled slates" if name in self.partial else "no slates"
            raise Unavailable(f"its sums were taken for {some}")
        return self.sums[name]

    def __contains__(self, name: str) -> bool:
        return name in self.sums and name not in self.partial

    def total(self, name: str) -> Array:
        """The sum over all buckets."""
        return self[name].sum(axis=0)

    def labels(self, name: str) -> tuple[str, ...]:
        """What the columns on a sum's last axis stand for."""
        return self.axes[name][-1].labels

    def with_partial_sums(self) -> "Tally":
        """For a reader that holds each sum only against a base taken on the same slates."""
        return replace(self, partial=frozenset())

    def rolled(self, shift: int) -> "Tally":
        """With each bucket moved on by `shift`."""
        return replace(self, sums={k: np.roll(v, shift, axis=0) for k, v in self.sums.items()})

    def holding(self, name: str, other: "Tally") -> "Tally":
        """With the sums of another tally of the same slates inside it, which `part` gives back."""
        parts = {
            field: {f"{name}/{key}": x for key, x in getattr(other, field).items()}
            for field in _HELD
        }
        return replace(self, **{field: getattr(self, field) | parts[field] for field in _HELD})

    def part(self, name: str) -> "Tally":
        def own(keys: Iterable[str]) -> dict[str, str]:
            return {k.removeprefix(f"{name}/"): k for k in keys if k.startswith(f"{name}/")}

        held = {field: getattr(self, field) for field in _HELD}
        parts = {f: {new: x[old] for new, old in own(x).items()} for f, x in held.items()}
        return Tally(**parts, about=self.about, partial=frozenset(own(self.partial)))

    def __add__(self, other: "Tally") -> "Tally":
        self._require_alike(other)
        sums, largest = {**self.sums, **other.sums}, {**self.largest, **other.largest}
        for name in self.sums.keys() & other.sums.keys():
            sums[name] = np.add(*_padded(self.sums[name], other.sums[name], 0.0))
        for name in self.largest.keys() & other.largest.keys():
            both = _padded(self.largest[name], other.largest[name], -np.inf)
            largest[name] = _top(np.concatenate(both), len(both[0]))
        common = {**self.common, **other.common}
        for name in self.common.keys() & other.common.keys():
            common[name] = np.add(*_padded(self.common[name], other.common[name], 0.0))
        partial = self.partial | other.partial
        if self.sums and other.sums:
            partial |= self.sums.keys() ^ other.sums.keys()
        axes, about = {**self.axes, **other.axes}, {**self.about, **other.about}
        reasons = dict(sorted([*self.reasons.items(), *other.reasons.items()], reverse=True))
        return Tally(sums, largest, axes, about, reasons, partial, common)

    def _require_alike(self, other: "Tally") -> None:
        def layout(tally: Tally) -> dict[str, object]:
            axes = {name: tally.axes.get(name, ()) for name in (*tally.sums, *tally.largest)}
            kept = {f"largest {name}": len(values) for name, values in tally.largest.items()}
            return axes | kept | dict(tally.about)

        ours, theirs = layout(self), layout(other)
        if unlike := [name for name in ours if ours[name] != theirs.get(name, ours[name])]:
            raise UnlikeTallies(
                f"These results cannot be pooled: {unlike[0]!r} is {ours[unlike[0]]} in one and "
                f"{theirs[unlike[0]]} in another. Evaluate them again in the same way."
            )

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
            "axes": {name: [(a.name, a.labels) for a in axes] for name, axes in self.axes.items()},
            "about": dict(self.about),
            "reasons": dict(self.reasons),
            "partial": sorted(self.partial),
            "common": {name: values.shape for name, values in self.common.items()},
        }
        arrays = [*(values[used] for values in self.sums.values()), *self.largest.values()]
        arrays += self.common.values()
        parts = [np.packbits(used), *(values.astype("<f8") for values in arrays)]
        return json.dumps(header).encode() + b"\n" + b"".join(part.tobytes() for part in parts)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Tally":
        """The inverse of `to_bytes`, for this format and the last. Nothing is unpickled."""
        stream = io.BytesIO(data)

        def read(*shape: int) -> Array:
            return np.frombuffer(stream.read(8 * math.prod(shape)), "<f8").reshape(shape)

        try:
            header = json.loads(stream.readline())
            if header["format"] not in (1, FORMAT):
                raise ValueError(f"it has format {header['format']}, not {FORMAT}")
            bits = np.frombuffer(stream.read(BUCKETS // 8), np.uint8).reshape(BUCKETS // 8)
            used = np.flatnonzero(np.unpackbits(bits))
            sums = {name: np.zeros((BUCKETS, *shape)) for name, shape in header["sums"].items()}
            for values in sums.values():
                values[used] = read(len(used), *values.shape[1:])
            largest = {name: read(*shape).copy() for name, shape in header["largest"].items()}
            common = {k: read(*shape).copy() for k, shape in header.get("common", {}).items()}
            if header["format"] == 1:
                sums, header = format_1.upgrade(sums, largest)
            axes = {k: tuple(Axis(a, tuple(x)) for a, x in v) for k, v in header["axes"].items()}
            about, reasons, partial = header["about"], header["reasons"], header["partial"]
            return cls(sums, largest, axes, about, reasons, frozenset(partial), common)
        except (KeyError, ValueError, TypeError, AttributeError) as error:
            raise InputError(f"A stored tally cannot be read ({error}); recompute it") from None


def _top(values: Array, keep: int) -> Array:
    top = np.full((keep, *values.shape[1:]), -np.inf)
    if len(values) > keep:
        values = np.partition(values, -keep, axis=0)[-keep:]
    top[: len(values)] = np.sort(values, axis=0)[::-1]
    return top


def _padded(a: Array, b: Array, fill: float) -> tuple[Array, Array]:
    """Both at one shape. As their axes are alike, only a position axis can differ."""
    if a.shape == b.shape:
        return a, b
    shape = np.maximum(a.shape, b.shape)
    a, b = (np.pad(x, [(0, gap) for gap in shape - x.shape], constant_values=fill) for x in (a, b))
    return a, b
