"""A sample of a table's rows, and what its columns' names suggest."""

import re
from dataclasses import dataclass, replace

import pandas as pd
from pyspark.sql import functions as F
from pyspark.sql import types as T

from ope_jobs.base.text import fold
from ope_jobs.config import Config
from ope_jobs.config.sources import Source
from ope_jobs.read import values
from ope_jobs.read.columns import find, is_list
from ope_jobs.read.failures import explained
from ope_jobs.read.footers import paths
from ope_jobs.read.formats import BROKEN
from ope_jobs.read.listing import Days
from ope_jobs.read.parts import open_parts
from ope_jobs.spark.session import session
from ope_jobs.spark.versions import to_arrow

_ID = r"_?(id|uuid|key)"
_SLATES = "slate|request|req|query|page_?view|impression|event|ranking|list|search|srch|rec"
NAMES = {
    "slate_id": rf"({_SLATES}|reco|recommendation|serve|response){_ID}",
    "timestamp": r"((event|impression|click|date|derived|collector)_?)?"
    r"(time_?stamp|tstamp|time|ts)(_?ms|_?utc)?|\w+_at|sentat",
    "position": r"position|pos|rank|slot|ordinal|slot_index|item_list_index",
    "item": rf"(item|product|sku|doc|article|content|listing|video|object|action)s?({_ID})?",
    "propensity": r"((neg_?)?log_?|inv(erse)?_?)?"
    r"(propensit(y|ies)(_\w+)?|p_?score|prob(s|ability|abilities)?(_pct|_percent)?|p|action_?prob)",
    "arm": r"arm|variant|treatment|experiment_(arm|group)|ab_group",
    "ranker": r"(ranker|model|policy|strategy|algorithm|variant)(_?(name|id))?",
    "user": rf"(user|member|customer|visitor|client|account|user_pseudo)({_ID})?|uid",
    "click": r"clicks?|clicked|is_click(ed)?|click_bool",
    "event_id": rf"(event|message|msg|insert){_ID}",
}
_MOST_COLUMNS, _MOST_ROWS, _MOST_CELLS = 300, 20_000, 1_000_000
_MOST_RANKERS = 20


@dataclass(frozen=True)
class Survey:
    location: str
    rows: pd.DataFrame
    """The first rows' single values, as text."""
    lists: dict[str, pd.Series]
    """The values of the columns that hold lists, flattened."""
    columns: list[str]
    """Both kinds, in the table's order."""
    top_level: list[str]
    is_dsjson: bool = False
    is_whole: bool = True
    """The sample is all of the table."""
    rankers: tuple[str, ...] = ()
    """In a table of lists, from all of its rows: each ranker may have its own files."""

    @classmethod
    def of(cls, location: str, section: str) -> "Survey":
        source = Source.model_validate({"path": location})
        defaults = Config.model_construct()  # for its Spark settings
        spark = session(defaults.spark, 0)
        part = open_parts(spark, defaults, section, source, Days(snapshot=True))[0]
        kinds = paths(part.frame.schema)
        if part.dialect.format == "dsjson" or "_outcomes._a" in kinds:
            return cls(str(source.path), pd.DataFrame(), {}, [], [], is_dsjson=True)
        texts, listed = {}, []
        for name, kind in list(kinds.items())[:_MOST_COLUMNS]:
            leaf = kind.elementType if isinstance(kind, T.ArrayType) else kind
            if isinstance(leaf, T.AtomicType) and (found := find(part, name)):
                texts[name] = found.column.cast("string" if leaf is kind else "array<string>")
                if is_list(part, found):
                    listed.append(name)
                    if leaf is kind:
                        texts[name] = values.as_list(found.column)
        size = min(_MOST_ROWS, _MOST_CELLS // max(len(texts), 1))
        with explained(part.label):
            whole = part.frame.where(F.col(BROKEN).isNull())
            columns = (column.alias(f"c{at}") for at, column in enumerate(texts.values()))
            table = to_arrow(whole.select(*columns).limit(size)).rename_columns(list(texts))
        lists = {name: table[name].combine_chunks().flatten().to_pandas() for name in listed}
        rows = table.drop_columns(listed).to_pandas()
        top_level, complete = part.frame.columns, len(table) < size
        survey = cls(str(source.path), rows, lists, list(texts), top_level, is_whole=complete)
        # Candidates may name the model that scored them, so there only our own name counts.
        named = [n for n in survey.named("ranker") if section == "lists" or fold(n) == "ranker"]
        if not named or section not in ("lists", "candidates"):
            return survey
        names = whole.select(texts[named[0]]).dropna().distinct().limit(_MOST_RANKERS).collect()
        return replace(survey, rankers=tuple(sorted(row[0] for row in names)))

    def values(self, name: str) -> pd.Series:
        return self.lists[name] if name in self.lists else self.rows[name]

    def named(self, role: str) -> list[str]:
        """The columns whose names suggest the role, the one that has our own name first."""
        alike = [name for name in self.columns if re.fullmatch(NAMES[role], leaf(name))]
        return list(dict.fromkeys([name for name in self.columns if fold(name) == role] + alike))


def leaf(name: str) -> str:
    return fold(name.rpartition(".")[2])
