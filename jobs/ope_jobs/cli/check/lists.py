"""What `ope check` says of the rankers' lists, from the slates that it tries."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from ope_jobs.base.errors import nearest
from ope_jobs.config import Config


@dataclass(frozen=True)
class Ranker:
    """logged, shown: the shares of the slates that have its list, and that show just that list."""

    HEAD: ClassVar = ["ranker", "has a list", "mean length", "equals the slate"]

    name: str
    logged: float
    length: float
    shown: float

    @property
    def cells(self) -> list[str]:
        return [self.name, f"{self.logged:.0%}", f"{self.length:.1f}", f"{self.shown:.0%}"]


def explain_lists(
    slates: Sequence[tuple[list[str], Mapping[str, list[str]]]], config: Config
) -> tuple[list[Ranker], list[str]]:
    """Each ranker's figures, and notes. A slate is its items, and its lists by ranker."""
    rankers, notes, count = {}, [], len(slates)
    for name in sorted({name for _, lists in slates for name in lists}):
        own = [(items, lists[name]) for items, lists in slates if name in lists]
        length = sum(len(listed) for _, listed in own) / len(own)
        shown = sum(items == listed for items, listed in own) / count
        rankers[name] = Ranker(name, len(own) / count, length, shown)
    for name in sorted({spec.ranker for spec in config.specs if spec.ranker and slates}):
        if name not in rankers:
            notes.append(f"The slates tried have no list of {name!r}. {nearest(name, rankers)}")
        elif rankers[name].logged < 1:
            notes.append(f"Some slates lack the list of {name!r}. Log it for every request.")
    served = [part for spec in config.logging.specs for part in spec.walk()]
    if served and all(part.kind in ("list", "mixture") for part in served):
        names = [part.ranker for part in served if part.ranker]
        if strays := sum(items not in map(lists.get, names) for items, lists in slates):
            notes.append(
                f"{strays:,} of the {count:,} slates tried are none of the logger's lists, which "
                "can block a night. Log each list as it would be shown, and cut to the page."
            )
    return list(rankers.values()), notes
