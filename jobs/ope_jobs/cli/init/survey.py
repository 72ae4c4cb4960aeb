"""What a table's columns seem to be."""

import re
from dataclasses import dataclass
from functools import cached_property

from pyspark.sql import types as T

from ope_jobs.base.text import fold
from ope_jobs.config import Config
from ope_jobs.config.sources import Source
from ope_jobs.read.columns import find, paths
from ope_jobs.read.listing import DATE_KEYS, Days
from ope_jobs.read.parts import Part, open_parts
from ope_jobs.read.select import is_list, sample
from ope_jobs.spark.session import session

_ID = r"_?(id|uuid|key)"
ROLES = {
    "slate_id": rf"(slate|request|req|query|page_?view|impression|event|ranking|list|search){_ID}",
    "timestamp": r"((event|impression|click|date)_?)?(time_?stamp|time|ts)(_?ms|_?utc)?|\w+_at",
    "position": r"position|pos|rank|slot|ordinal|slot_index",
    "item": rf"(item|product|sku|doc|article|content|listing|video|object|action)s?({_ID})?",
    "propensity": r"propensit(y|ies)(_\w+)?|p_?score|prob(s|ability|abilities)?|p|action_?prob",
    "arm": r"arm|variant|treatment|experiment_(arm|group)|ab_group",
    "user": rf"(user|member|customer|visitor|client|account)({_ID})?|uid",
    "click": r"clicks?|clicked|is_click(ed)?",
}
_MOST_COLUMNS = 300


@dataclass(frozen=True)
class Survey:
    location: str
    part: Part

    @classmethod
    def of(cls, location: str, section: str) -> "Survey":
        source = Source.model_validate({"path": location})
        defaults = Config.model_construct()  # for its Spark settings
        parts = open_parts(
            session(defaults.spark, 0), defaults, section, source, Days(snapshot=True)
        )
        return cls(str(source.path), parts[0])

    @cached_property
    def values(self) -> dict[str, list[str]]:
        """Each column's first values."""
        kinds = paths(self.part.frame.schema)
        names = [name for name, kind in kinds.items() if not isinstance(kind, T.MapType)]
        found = {
            name: column for name in names[:_MOST_COLUMNS] if (column := find(self.part, name))
        }
        return dict(zip(found, sample(self.part, list(found.values())), strict=True))

    @cached_property
    def roles(self) -> dict[str, str]:
        """Our name: the column that seems to play that part."""
        roles: dict[str, str] = {}
        for role, pattern in ROLES.items():
            free = [name for name in self.values if name not in roles.values()]
            exact = [name for name in free if fold(name) == role]
            leaves = ((name, fold(name.rpartition(".")[2])) for name in free)
            alike = [name for name, leaf in leaves if re.fullmatch(pattern, leaf)]
            if exact or alike:
                roles[role] = (exact or alike)[0]
        return roles

    @property
    def others(self) -> list[str]:
        known = {*self.roles.values(), *DATE_KEYS, "year", "month", "hour"}
        return [name for name in self.values if name not in known]

    def is_list(self, name: str) -> bool:
        found = find(self.part, name)
        return found is not None and is_list(self.part, found)

    def numbers(self, name: str) -> list[float]:
        """The column's values, or none if any is not a number."""
        try:
            return [float(cell.replace(",", ".")) for cell in self.values[name]]
        except ValueError:
            return []
