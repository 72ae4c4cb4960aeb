"""Running totals of many tallies, by key."""

from collections.abc import Hashable, Mapping
from typing import Generic, TypeVar

from ope_core.inference.tally import Added, Tally

K = TypeVar("K", bound=Hashable)


class Pooling(Generic[K]):
    def __init__(self) -> None:
        self._totals: dict[K, Tally] = {}

    def add(self, tallies: Mapping[K, Tally]) -> None:
        """All of them, or none if one raises `UnlikeTallies`."""
        added: Added = {}
        self._totals |= {k: self._totals.get(k, Tally()).plus(t, added) for k, t in tallies.items()}

    def totals(self) -> dict[K, Tally]:
        return self._totals
