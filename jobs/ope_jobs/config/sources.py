"""The input tables."""

import codecs
from datetime import timedelta
from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from ope_jobs.config.base import Duration, Keyword, Location, Name, Names, Section, Timezone

Format = Literal["parquet", "orc", "csv", "json", "dsjson", "delta"]
PropensityKind = Literal["conditional", "prefix", "marginal", "slate", "recomputed"]
FirstPosition = Annotated[int, Field(ge=0, le=1000)] | Annotated[Literal["any"], Keyword]
_NOT_IDS = ("timestamp", "position", "propensity", "click", "pinned")


class Sql(Section):
    sql: Annotated[str, Field(min_length=1)]
    """A Spark SQL expression on your columns."""


class Source(Section):
    model_config = ConfigDict(str_strip_whitespace=False)  # a delimiter may be a tab

    path: Location | dict[Name, Location] | None = None
    """A file, folder, glob or URI; or `{arm: path, ...}`."""
    table: Name | None = None
    """A table of Spark's catalog, in place of `path`."""
    format: Annotated[Format, Keyword] | None = None
    """Guessed when left out."""
    columns: dict[Name, Name | Sql | Annotated[list[Name], Field(min_length=1)]] = {}
    """Our name: yours, as a name or dotted path, a list of them that makes an id, or `{sql:
    ...}`."""
    header: Names = []
    """The names of the columns, for a text file that has none."""
    filter: str | None = None
    """A Spark SQL condition on your columns and partitions."""
    partition: Name | None = None
    """The date partition, if it has no usual name such as `date`, `dt` or `day`."""
    categorical: Names = []
    """Columns whose numbers are categories, such as a postcode."""
    encoding: str | None = None
    """Of CSV and JSON; detected when left out."""
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    """Of CSV; detected when left out."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark of CSV; detected when left out."""
    time_format: str | None = None
    """A Spark datetime pattern, for times that are not recognised."""
    time_unit: Annotated[Literal["s", "ms", "us", "ns"], Keyword] | None = None
    """Of epoch times; told from their size when left out."""
    time_zone: Timezone | None = None
    """The zone of times that carry no offset. Default: UTC."""

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str) -> str:
        try:
            codecs.lookup(value)
        except LookupError:
            raise ValueError(f"unknown encoding {value!r}. Try utf-8 or windows-1252.") from None
        return value

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.path and self.table:
            raise ValueError("give `path` or `table`, not both.")
        if not (self.path or self.table or isinstance(self, Candidates)):
            raise ValueError("give a `path` or a `table`.")
        return self

    @model_validator(mode="after")
    def _lists_are_ids(self) -> Self:
        for ours in _NOT_IDS:
            if isinstance(self.columns.get(ours), list):
                raise ValueError(
                    f"columns.{ours}: only an id can be a list of columns. Use {{sql: EXPRESSION}}."
                )
        return self

    def theirs(self, ours: str) -> str:
        """The name of the column that stands for ours, or else how it is made."""
        mapped = self.columns.get(ours, ours)
        if isinstance(mapped, Sql):
            return mapped.sql
        return mapped if isinstance(mapped, str) else ", ".join(mapped)

    @property
    def paths(self) -> dict[str | None, str]:
        """Each path, under the arm that it stands for, if any."""
        if isinstance(self.path, dict):
            return dict(self.path.items())
        return {None: self.path} if self.path else {}


class Impressions(Source):
    propensity: Annotated[PropensityKind, Keyword] | None = None
    """What the propensity column holds. Required but for dsjson."""
    inverse: bool = False
    """The column holds 1 / propensity."""
    first_position: FirstPosition = 1
    """The number of the top slot. With `any`, each slate's smallest, so a lost top row goes
    unnoticed and `pinned` counts from 1."""
    context: Names = []
    """Columns that describe the request: numbers or categories."""
    pinned: list[int] = []
    """Positions whose logged item every policy keeps. With `columns.pinned` too, a row there is
    free if its flag is false and its propensity below 1."""
    viewed_only: bool = False
    """The log holds only the slots that came into view. It needs `slots`."""
    slots: Annotated[int, Field(ge=1, le=1000)] | None = None
    """With `viewed_only`, how many slots were served."""
    margin: Duration = timedelta(hours=6)
    """How far outside the day rows are read. At least the click window."""

    @model_validator(mode="after")
    def _declared(self) -> Self:
        if self.propensity is None and not self.is_dsjson:
            raise ValueError(
                "`propensity` is required. Say what the column holds: conditional (given the "
                "items above), prefix (their running product), marginal (the item at its "
                "position), slate (the whole slate), or recomputed (from `logging.policy`)."
            )
        if self.is_dsjson and (self.propensity not in (None, "conditional") or self.inverse):
            raise ValueError("dsjson logs conditional propensities. Leave `propensity` out.")
        if any(position < self.top_position for position in self.pinned):
            raise ValueError(f"`pinned` counts from first_position, {self.top_position}.")
        return self

    @model_validator(mode="after")
    def _served(self) -> Self:
        if self.viewed_only != (self.slots is not None):
            raise ValueError("give `viewed_only: true` and `slots`, the number served, together.")
        if self.viewed_only and self.propensity in ("marginal", "slate"):
            raise ValueError("`viewed_only` needs conditional, prefix or recomputed propensities.")
        if self.viewed_only and "pinned" in self.columns:
            raise ValueError(
                "`viewed_only` cannot take `columns.pinned`: nothing says which of the slots out "
                "of view were pinned. List the positions in `pinned`, or log every slot."
            )
        return self

    @property
    def top_position(self) -> int:
        """The number by which the config and the messages call the top slot."""
        return 1 if self.first_position == "any" else self.first_position

    @property
    def is_dsjson(self) -> bool:
        endings = ".dsjson", ".dsjson.gz"
        named = any(path.lower().endswith(endings) for path in self.paths.values())
        return self.format == "dsjson" or (self.format is None and named)

    @property
    def kind(self) -> PropensityKind:
        return self.propensity or "conditional"

    @property
    def pinned_slots(self) -> tuple[int, ...]:
        return tuple(sorted({position - self.top_position for position in self.pinned}))


class Clicks(Source):
    first_position: FirstPosition | None = None
    """The number that this table gives the top slot, or `any`. Default: the impressions'."""
    window: Duration = timedelta(minutes=30)
    """A click counts this long after its impression, also past midnight."""
    skew: Duration = timedelta(minutes=1)
    """A click also counts this long before it, since clocks differ."""
    repeats: Annotated[Literal["sum", "first"], Keyword] = "sum"
    """Whether the rewards of a slot's separate clicks add up. `click` itself stays 1."""


class SideTable(Source):
    features: Names = []
    """Columns for the reward model: numbers or categories."""


class Candidates(SideTable):
    """Without `path` or `table`, the candidates are lists inside the impressions' rows."""

    keep: Names = []
    """Score columns to store though no policy uses them yet, for later backfills."""
