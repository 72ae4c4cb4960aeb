"""Mergeable statistics: sums per bucket of users, and the largest values seen."""

import json
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from ope_core.data.arrays import Array
from ope_core.data.hashing import BUCKETS as BUCKETS
from ope_core.errors import InputError
from ope_core.inference import format_1, format_2
from ope_core.inference.packing import Packed, first_line, pack, unpack
from ope_core.inference.sums import Arrays, spread, summed, widened

T = TypeVar("T")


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


# Each slate's term of each sum: (n,), or (n, ...) along axes.
Terms = dict[str, Array | Along]
Largest = Mapping[str, tuple[int, Array | Along]]  # how many to keep, and each slate's values
Added = dict[tuple[int, int], tuple[Array, Array, Array]]  # by two arrays' ids: them, and their sum


@dataclass(frozen=True, eq=False)
class Tally:
    """What a batch of slates reduces to. Tallies add, so any partitioning gives the same total.

    buckets: (m,) those in use, in rising order. Outside these, every sum is 0.
    sums: name -> (m, ...).
    largest: name -> (k, ...), the k largest values in falling order, -inf where there were fewer.
    axes: name -> the further axes of either. They must agree for tallies to add.
    about: settings that give the sums their meaning. They must agree too.
    reasons: why something could not be summed, for all slates or for some.
    partial: the sums that only some of the added tallies had. They are not `in` this one.

    `Tally()` is the empty tally.
    """

    buckets: Array = field(default_factory=lambda: np.arange(0))
    sums: Arrays = field(default_factory=dict)
    largest: Arrays = field(default_factory=dict)
    axes: Mapping[str, tuple[Axis, ...]] = field(default_factory=dict)
    about: Mapping[str, str] = field(default_factory=dict)
    reasons: Mapping[str, str] = field(default_factory=dict)
    partial: frozenset[str] = frozenset()
    _totals: dict[str, Array] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(
        cls,
        buckets: Array,
        terms: Mapping[str, Array | Along],
        largest: Largest | None = None,
        about: Mapping[str, str] | None = None,
        reasons: Mapping[str, str] | None = None,
    ) -> "Tally":
        """Add up `terms` by bucket, and keep the top k rows of each (k, values) in `largest`."""
        rows, ranked, axes = _sorted_terms(terms, largest or {})
        tops = {name: _top(values, keep) for name, (keep, values) in ranked.items()}
        used, sums = summed(0 * buckets, buckets, rows).get(0, (np.arange(0), rows))
        return cls(used, sums, tops, axes, about or {}, reasons or {})

    @classmethod
    def of_groups(
        cls,
        codes: Array,
        buckets: Array,
        terms: Mapping[str, Array | Along],
        largest: Largest | None = None,
        about: Mapping[str, str] | None = None,
        reasons: Mapping[str, str] | None = None,
    ) -> "dict[int, Tally]":
        """`of` for the slates of each code that occurs."""
        rows, ranked, axes = _sorted_terms(terms, largest or {})
        tallies = {}
        for code, (used, sums) in summed(codes, buckets, rows).items():
            own = np.flatnonzero(codes == code)
            tops = {name: _top(values[own], keep) for name, (keep, values) in ranked.items()}
            tallies[code] = cls(used, sums, tops, axes, about or {}, reasons or {})
        return tallies

    def __getitem__(self, name: str) -> Array:
        """(BUCKETS, ...)."""
        return spread(self.in_use(name), self.buckets, BUCKETS)

    def __contains__(self, name: str) -> bool:
        return name in self.sums and name not in self.partial

    def total(self, name: str) -> Array:
        """The sum over all buckets."""
        if name not in self._totals:
            self._totals[name] = self.in_use(name).sum(axis=0)
        return self._totals[name].copy()

    def in_use(self, name: str) -> Array:
        """The rows of `buckets` alone. The caller must not change them."""
        if name not in self:
            some = "only some of the pooled slates" if name in self.partial else "no slates"
            raise Unavailable(f"its sums were taken for {some}")
        return self.sums[name]

    @property
    def size(self) -> float:
        """The number of its slates, if it counts them."""
        return float(self.total("slates").max(initial=0)) if "slates" in self else 0.0

    @property
    def identity(self) -> Hashable:
        """Equal for tallies that share the very same sums, and are alike in all else."""
        sums = tuple((name, id(values)) for name, values in self.sums.items())
        texts = (*self.about.items(), *self.reasons.items(), *self.largest)
        return sums, self.partial, texts, *map(Array.tobytes, self.largest.values())

    def alike(self, one: str, other: str) -> bool:
        """Whether two sums are equal in every bucket, but for rounding."""
        if other not in self.sums or self.sums[one].shape != self.sums[other].shape:
            return False
        return np.allclose(self.sums[one], self.sums[other], 1e-9, 1e-12)

    def labels(self, name: str) -> tuple[str, ...]:
        """What the columns on a sum's last axis stand for."""
        return self.axes[name][-1].labels

    def with_partial_sums(self) -> "Tally":
        """For a reader that holds each sum only against a base taken on the same slates."""
        return replace(self, partial=frozenset())

    def rolled(self, shift: int) -> "Tally":
        """With each bucket moved on by `shift`."""
        buckets = (self.buckets + shift) % BUCKETS
        order = buckets.argsort()
        sums = {name: values[order] for name, values in self.sums.items()}
        return replace(self, buckets=buckets[order], sums=sums)

    def renamed(self, rename: Callable[[str], str | None]) -> "Tally":
        """Everything in it under a new name, or left out where that is None."""

        def of(values: Mapping[str, T]) -> dict[str, T]:
            return {new: value for name, value in values.items() if (new := rename(name))}

        partial = frozenset(of(dict.fromkeys(self.partial)))
        named = of(self.sums), of(self.largest), of(self.axes), of(self.about), of(self.reasons)
        return Tally(self.buckets, *named, partial)

    def beside(self, other: "Tally") -> "Tally":
        """With all that another tally of the same slates holds under other names."""
        buckets = np.union1d(self.buckets, other.buckets)
        sums: dict[str, Array] = {}
        for tally in (self, other):
            rows = buckets.searchsorted(tally.buckets)
            sums |= {name: spread(x, rows, len(buckets)) for name, x in tally.sums.items()}
        rest = ("largest", "axes", "about", "reasons", "partial")
        return Tally(buckets, sums, **{k: getattr(self, k) | getattr(other, k) for k in rest})

    def holding(self, name: str, other: "Tally") -> "Tally":
        """With the sums of another tally of the same slates inside it, which `part` gives back."""
        inner = replace(other, about={}, partial=frozenset())
        return self.beside(inner.renamed(lambda key: f"{name}/{key}"))

    def part(self, name: str) -> "Tally":
        prefix = f"{name}/"
        inner = self.renamed(lambda key: key[len(prefix) :] if key.startswith(prefix) else None)
        return replace(inner, about=self.about)

    def __add__(self, other: "Tally") -> "Tally":
        return self.plus(other, {})

    def plus(self, other: "Tally", added: Added) -> "Tally":
        """`self + other`. Calls with the same `added` add the arrays that they share only once."""
        self._require_alike(other)
        buckets = np.union1d(self.buckets, other.buckets)
        our_rows, their_rows = (buckets.searchsorted(x.buckets) for x in (self, other))

        def total(name: str) -> Array:
            ours, theirs = self.sums.get(name), other.sums.get(name)
            if theirs is None:
                return spread(self.sums[name], our_rows, len(buckets))
            if ours is None:
                return spread(theirs, their_rows, len(buckets))
            if (key := (id(ours), id(theirs))) not in added:
                one = spread(ours, our_rows, len(buckets))
                one, two = widened(one, spread(theirs, their_rows, len(buckets)), 0.0)
                added[key] = ours, theirs, one + two
            return added[key][2]

        sums = {name: total(name) for name in {**self.sums, **other.sums}}
        largest = {**self.largest, **other.largest}
        for name in self.largest.keys() & other.largest.keys():
            both = widened(self.largest[name], other.largest[name], -np.inf)
            largest[name] = _top(np.concatenate(both), len(both[0]))
        partial = self.partial | other.partial
        if self.sums and other.sums:
            partial |= self.sums.keys() ^ other.sums.keys()
        reasons = dict(sorted({*self.reasons.items(), *other.reasons.items()}, reverse=True))
        axes, about = {**self.axes, **other.axes}, {**self.about, **other.about}
        return Tally(buckets, sums, largest, axes, about, reasons, frozenset(partial))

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
        return tallies_to_bytes([self])

    @classmethod
    def from_bytes(cls, data: bytes) -> "Tally":
        return tallies_from_bytes(data)[0]


def _sorted_terms(
    terms: Mapping[str, Array | Along], largest: Largest
) -> tuple[dict[str, Array], dict[str, tuple[int, Array]], dict[str, tuple[Axis, ...]]]:
    """As plain arrays: the slates' terms and those to rank. Then their axes."""
    axes = {}

    def checked(name: str, given: Array | Along) -> Array:
        along = given if isinstance(given, Along) else Along(given)
        shape = along.values.shape[1:]
        if len(shape) != len(along.axes) or any(
            len(axis.labels) != size and axis != POSITION
            for axis, size in zip(along.axes, shape, strict=True)
        ):
            raise ValueError(f"{name!r} has columns {shape}: name them with Along and Axis")
        if shape:
            axes[name] = along.axes
        return np.asarray(along.values, dtype=np.float64)

    rows = {name: checked(name, x) for name, x in terms.items()}
    return rows, {name: (k, checked(name, x)) for name, (k, x) in largest.items()}, axes


def tallies_to_bytes(tallies: Sequence[Tally]) -> bytes:
    """Tallies of the same slates share what they have in common."""
    return pack([_packed(tally) for tally in tallies])


def tallies_from_bytes(data: bytes) -> list[Tally]:
    """The inverse of `tallies_to_bytes`, also of formats 1 and 2. Nothing is unpickled."""
    try:
        header, start = first_line(data)
        if header["format"] == 1:
            found = [format_1.read(header, data[start:])]
        else:
            found = list(unpack(header, data, start))
        return list(map(_upgraded if header["format"] < 3 else _unpacked, found))
    except (KeyError, IndexError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"A stored tally cannot be read ({error}); recompute it") from None


def _upgraded(packed: Packed) -> Tally:
    old = _unpacked(packed).renamed(lambda name: name.replace("unseen_worth", "unseen_reward"))
    if "logged" not in old:
        return old
    rows = format_2.further_sums({k: old.in_use(k) for k in old.sums if k in old}, packed.common)
    axes = {name: Axis(*format_2.axis_of(name)) for name, x in rows.items() if x.ndim > 1}
    terms = {name: Along(x, axes[name]) if name in axes else x for name, x in rows.items()}
    return old.beside(Tally.of(old.buckets, terms)) if terms else old


def _packed(tally: Tally) -> Packed:
    header = {
        "sums": {name: values.shape[1:] for name, values in tally.sums.items()},
        "largest": {name: values.shape for name, values in tally.largest.items()},
        "axes": {name: [(a.name, a.labels) for a in axes] for name, axes in tally.axes.items()},
        "about": dict(tally.about),
        "reasons": dict(tally.reasons),
        "partial": sorted(tally.partial),
    }
    return Packed(json.dumps(header), tally.buckets, tally.sums, tally.largest, {})


def _unpacked(packed: Packed) -> Tally:
    return Tally(packed.buckets, packed.sums, packed.largest, **_described(packed.header))


@lru_cache(maxsize=256)
def _described(text: str) -> dict[str, Any]:
    """The fields of a tally that its header gives."""
    header = json.loads(text)
    axes = {k: tuple(Axis(a, tuple(x)) for a, x in own) for k, own in header["axes"].items()}
    texts = {"about": header["about"], "reasons": header["reasons"]}
    return {"axes": axes, **texts, "partial": frozenset(header["partial"])}


def _top(values: Array, keep: int) -> Array:
    if keep == 1:
        return values.max(axis=0, initial=-np.inf, keepdims=True)
    top = np.full((keep, *values.shape[1:]), -np.inf)
    if len(values) > keep:
        values = np.partition(values, -keep, axis=0)[-keep:]
    top[: len(values)] = np.sort(values, axis=0)[::-1]
    return top
