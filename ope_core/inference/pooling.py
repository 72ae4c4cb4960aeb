"""Running totals of many tallies, by key."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Generic, TypeVar

from ope_core.data.arrays import Array
from ope_core.inference.sums import Matrix
from ope_core.inference.tally import Tally, add_up

K = TypeVar("K", bound=Hashable)


class Pooling(Generic[K]):
    """Far faster than `+` for each: terms wait, and those that share matrices are added together.

    patience: the bytes of waiting terms past which they are added up.
    """

    def __init__(self, patience: int = 2**29) -> None:
        self._patience, self._waiting = patience, 0
        self._buffers: set[int] = set()
        self._terms: dict[K, list[Tally]] = defaultdict(list)
        self._kinds: dict[K, list[Tally]] = defaultdict(list)

    def add(self, tallies: Mapping[K, Tally]) -> None:
        """All of them, or none if one raises `UnlikeTallies`."""
        if self._waiting > self._patience and any(map(self._is_new, tallies.values())):
            self.totals()
        new = {k: t for k, t in tallies.items() if not any(map(t.same_kind, self._kinds[k]))}
        for key, tally in new.items():
            for kind in self._kinds[key]:
                kind.require_alike(tally)
        for key, tally in tallies.items():
            self._terms[key].append(tally)
            if self._is_new(tally):
                buffer = _buffer(tally.sums.matrix)
                self._buffers.add(id(buffer))
                self._waiting += buffer.nbytes
        for key, tally in new.items():
            self._kinds[key].append(tally)

    def totals(self) -> dict[K, Tally]:
        together: dict[Matrix, list[K]] = defaultdict(list)
        for key, terms in self._terms.items():
            together[terms[-1].sums.matrix].append(key)
        for keys in together.values():
            for key, total in zip(keys, add_up([self._terms[key] for key in keys]), strict=True):
                self._terms[key], self._kinds[key] = [total], [total]
        self._waiting = 0
        self._buffers.clear()
        return {key: total for key, (total,) in self._terms.items()}

    def _is_new(self, tally: Tally) -> bool:
        return id(_buffer(tally.sums.matrix)) not in self._buffers


def _buffer(matrix: Matrix) -> Array:
    """What the matrix keeps in memory: a whole file, if it was read from one."""
    return matrix.values.base if isinstance(matrix.values.base, Array) else matrix.values
