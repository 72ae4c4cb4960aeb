"""One Arrow batch of stored slates as padded arrays."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ope_core.data.arrays import Array
from ope_core.data.slates import Slates
from ope_jobs.base import arrow
from ope_jobs.base.layout import Group, Layout
from ope_jobs.base.packing import unpack
from ope_jobs.config import Config

CELLS = 2**22
"""Slates x candidates x columns in one padded batch: 32 MiB of doubles."""
_CODES = 2**24  # a float32 holds these exactly


@dataclass(frozen=True)
class Shape:
    """How a night's stored rows become batches: what they hold, and the catalogue beside them."""

    config: Config
    layout: Layout
    catalogue: pa.Table | None
    ranks: tuple[Array, Array] | None = None
    """Sorted item hashes, and each one's rank among the sorted ids: the paper's item features."""

    def batches(self, rows: pa.RecordBatch) -> Iterator["Batch"]:
        """Batches that stay within CELLS when padded, however uneven the slates are."""
        for alike in by_pinned(rows):
            yield from self._bounded(alike)

    def _bounded(self, rows: pa.RecordBatch) -> Iterator["Batch"]:
        if self.catalogue is None:
            widths = _widths(rows)
        else:
            widths = np.full(len(rows), len(self.catalogue))
        slots = arrow.lengths(rows["shown"]).max(initial=self.config.impressions.slots or 1)
        per_slot = self.layout.has_limits or any(s.kind == "table" for s in self.config.specs)
        depth = 4 + len(self.layout.columns["candidate"]) + (slots if per_slot else 0)
        if len(rows) * widths.max(initial=0) > 2 * widths.sum():  # over half would be padding
            order = np.argsort(-widths, kind="stable")
            rows, widths = rows.take(order), widths[order]
        start = 0
        while start < len(rows):
            size = max(1, CELLS // (depth * max(widths[start:].max(), slots)))
            yield Batch(self, rows.slice(start, size))
            start += size


@dataclass(frozen=True)
class Batch:
    shape: Shape
    rows: pa.RecordBatch

    def __len__(self) -> int:
        return len(self.rows)

    def column(self, group: Group, name: str) -> pa.Array:
        """One of the user's columns, as stored. A catalogue's has a value for each item."""
        stored, catalogue = self.shape.layout.stored(group, name), self.shape.catalogue
        if group == "candidate" and catalogue is not None:
            return catalogue[stored].chunk(0)
        return self._stored(stored, self.shape.layout.is_categorical(group, name))

    def numbers(self, group: Group, name: str) -> Array:
        """The same as padded numbers, with categories as codes and NaN for what is missing."""
        column = self.column(group, name)
        categorical = self.shape.layout.is_categorical(group, name)
        if pa.types.is_list(column.type):
            slots = 0 if group == "candidate" else self._slots
            return padded(column, _numbers(column.flatten(), categorical), np.nan, slots)
        return _numbers(column, categorical)

    def list_of(self, ranker: str) -> tuple[Array, Array]:
        """(n, L) the ranker's lists as `Listed` takes them, and (n,) which slates have one."""
        own = arrow.to_numpy(pc.equal(self.rows["rankers"].flatten(), ranker))
        owner, lists = (
            arrow.owners(self.rows["rankers"])[own],
            self.rows["lists"].flatten().filter(own),
        )
        found = padded(lists, arrow.to_numpy(lists.flatten()), -1, 1)
        items = np.full((len(self), found.shape[1]), -1)
        items[owner] = found
        return items, np.isin(np.arange(len(self)), owner)

    @cached_property
    def hashes(self) -> Array:
        """(n, A) or (A,) the hashes of the candidates' ids."""
        if self.shape.catalogue is not None:
            return arrow.to_numpy(self.shape.catalogue["id"].chunk(0))
        return self._lists("candidate_ids", 0)

    @cached_property
    def exists(self) -> Array:
        """(n, A) which candidates exist."""
        if self.shape.catalogue is not None:
            exists = np.broadcast_to(True, (len(self), len(self.shape.catalogue)))
            if self.shape.layout.has_reserved:
                exists = exists.copy()
                exists[:, -1] = (self._lists("shown", -1) == exists.shape[1] - 1).any(axis=1)
            return exists
        sizes = _widths(self.rows)
        return np.arange(sizes.max()) < sizes[:, None]

    @cached_property
    def outcomes(self) -> Slates:
        """The rewards alone, which is all that an arm's own value needs."""
        return Slates(np.where(self._lists("positions", -1) < 0, -1, 0), **self._observed())

    @cached_property
    def slates(self) -> Slates:
        """The slates without the candidates' features, which depend on the policies' scores."""
        layout, source = self.shape.layout, self.shape.config.impressions
        items, logged = self._lists("shown", -1), self._lists("propensities", 1.0)
        propensities = {
            "conditional": {"propensities": logged},
            "prefix": {"propensities": logged},
            "marginal": {"marginal_propensities": logged},
            "slate": {"slate_propensities": logged[:, 0]},
            "recomputed": {},
        }[source.kind]
        if layout.has_marginals:
            propensities["marginal_propensities"] = self._lists("marginals", 1.0)
        context = [self.numbers("context", name) for name in self.shape.config.context]
        ids = self.hashes
        if self.shape.ranks:
            known, ranks = self.shape.ranks
            ids = ranks[arrow.lookup(known, ids)]
        arguments: dict[str, Any] = {**self._observed(), **propensities}
        if layout.candidates != "shown":  # else nobody knows what the logger chose from
            arguments |= {"candidates": None if self.exists.all() else self.exists, "item_ids": ids}
        by_row = "pinned" in self.rows.schema.names
        return Slates(
            items,
            context=np.stack(context, axis=1) if context else None,
            categorical=self.categorical("context", self.shape.config.context),
            eligible=self._eligible(items.shape[1]),
            pinned=self.rows["pinned"][0].as_py() if by_row else source.pinned_slots,
            **arguments,
        )

    def categorical(self, group: Group, names: list[str]) -> list[int]:
        """The places among `names` of the columns that hold categories."""
        return [
            at for at, name in enumerate(names) if self.shape.layout.is_categorical(group, name)
        ]

    def _observed(self) -> dict[str, Any]:
        layout = self.shape.layout
        return {
            "rewards": {name: self.numbers("reward", name) for name in self.shape.config.rewards},
            "positions": self._lists("positions", 0)[:, 0] if layout.slot_level else None,
            "weights": arrow.to_numpy(self.rows["weight"]),
            "buckets": arrow.to_numpy(self.rows["bucket"]),
            "keys": arrow.to_numpy(self.rows["key"]),
            "viewed_only": self.shape.config.impressions.viewed_only,
        }

    @property
    def _slots(self) -> int:
        """The least width of an array by slot."""
        return self.shape.config.impressions.slots or 0

    def _eligible(self, slots: int) -> Array | None:
        """(n, L, A) from each candidate's bit mask of the slots that it may not fill."""
        if not self.shape.layout.has_limits:
            return None
        barred = self._lists("barred", 0.0).astype(np.int64)
        return (barred[:, None, :] >> np.arange(slots).clip(max=62)[:, None]) & 1 == 0

    def _lists(self, name: str, fill: float) -> Array:
        slots = 0 if name in ("candidate_ids", "barred") else self._slots
        lists = self._stored(name, categorical=False)
        return padded(lists, arrow.to_numpy(lists.flatten(), fill), fill, slots)

    def _stored(self, name: str, categorical: bool) -> pa.Array:
        number = pa.int64() if name == "candidate_ids" else pa.float64()
        return unpacked(self.rows, name, pa.string() if categorical else number)


def unpacked(rows: pa.RecordBatch, name: str, kind: pa.DataType) -> pa.Array:
    """A stored column. The candidates' become lists, as they were in format 1."""
    if not pa.types.is_binary(rows[name].type):
        return rows[name]
    sizes = _widths(rows)
    values = unpack(rows[name], sizes, [kind])[0]
    return pa.ListArray.from_arrays(pa.array(arrow.bounds(sizes), pa.int32()), values)


def _widths(rows: pa.RecordBatch) -> Array:
    if "candidate_count" in rows.schema.names:
        return arrow.to_numpy(rows["candidate_count"]).astype(np.int64)
    return arrow.lengths(rows["candidate_ids"])


def by_pinned(rows: pa.RecordBatch) -> list[pa.RecordBatch]:
    """The slates in groups that have the same slots pinned, as a Batch needs. The largest first."""
    if "pinned" not in rows.schema.names:
        return [rows]
    patterns = pc.binary_join(rows["pinned"].cast(pa.list_(pa.string())), ",").dictionary_encode()
    codes = arrow.to_numpy(patterns.indices)
    return [rows.filter(codes == code) for code in np.argsort(-np.bincount(codes), kind="stable")]


def padded(lists: pa.Array, values: Array, fill: float, least: int = 0) -> Array:
    """(rows, the longest list or `least`) from the lists' flat `values`."""
    sizes = arrow.lengths(lists)
    width = sizes.max(initial=least)
    if len(values) == len(sizes) * width:
        return values.reshape(len(sizes), width)
    table = np.full((len(sizes), width), fill, dtype=values.dtype)
    table[np.arange(width) < sizes[:, None]] = values
    return table


def _numbers(values: pa.Array, categorical: bool) -> Array:
    if not categorical:
        return arrow.to_numpy(values)
    encoded = values.dictionary_encode()
    codes = np.append(arrow.hash_text(encoded.dictionary) % _CODES, np.nan)
    return codes[arrow.to_numpy(encoded.indices, -1)]
