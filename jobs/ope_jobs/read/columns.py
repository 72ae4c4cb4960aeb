"""Find a column by our name: through the mapping, nested paths, letter case, or SQL."""

import re
from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from ope_jobs.base.errors import InputError, nearest
from ope_jobs.base.text import fold
from ope_jobs.config.sources import Sql
from ope_jobs.read import values
from ope_jobs.read.failures import explained
from ope_jobs.read.footers import paths
from ope_jobs.read.formats import BROKEN, FILE, quoted
from ope_jobs.read.parts import Part


@dataclass(frozen=True)
class Found:
    path: str
    column: Column
    kind: T.DataType
    stored_as: str = ""
    """Its path as the files spell it. Empty where it is computed, or inside a map."""


def find(part: Part, ours: str) -> Found | None:
    """The column, or None where it is absent and the config does not name it."""
    mapped = part.source.columns.get(ours)
    if isinstance(mapped, Sql):
        return _expression(part, ours, mapped.sql)
    if isinstance(mapped, list):
        return _composite(part, ours, mapped)
    found = _named(part, mapped or ours)
    if found is None and mapped:
        raise missing(part, ours)
    return found


def missing(part: Part, ours: str, theirs: str | None = None) -> InputError:
    theirs, header = theirs or part.source.theirs(ours), part.dialect.header
    remedy = f"To use another, set `{part.section}.columns: {{{ours}: YOURS}}`."
    if any(re.fullmatch(r"[-+\d][\d.,:/ TZ+-]*", name) for name in header):
        remedy = f"If the file has no header, name its columns in `{part.section}.header`."
    known = paths(part.frame.schema)
    for outer in (name for name, kind in known.items() if kind == T.StringType()):
        if theirs.startswith(f"{outer}."):
            inner = f"get_json_object({outer}, '$.{theirs[len(outer) + 1 :]}')"
            remedy = f'In some rows or all, {outer!r} is no object. Try {{sql: "{inner}"}}.'
    return InputError(f"{part.label} has no column {theirs!r}. {nearest(theirs, known)} {remedy}")


def lacks(part: Part, ours: str) -> bool:
    """Also where the column is there only because other files have it."""
    found = find(part, ours)
    return found is None or found.stored_as in part.dialect.absent


def is_list(part: Part, found: Found) -> bool:
    return isinstance(found.kind, T.ArrayType) or fold(found.path) in part.dialect.lists


def _named(part: Part, path: str) -> Found | None:
    for unreadable, kind in part.dialect.unreadable:
        if fold(unreadable) == fold(path):
            raise InputError(
                f"{part.label}: column {unreadable!r} has the type {kind}, which Spark cannot "
                "read. Write it as text, a 32- or 64-bit number, or a timestamp."
            )
    found = _descend(part, None, part.frame.schema, path)
    return found and Found(path, *found)


def _expression(part: Part, ours: str, sql: str) -> Found:
    """It is not tried on broken lines. Inside `when`, it cannot add or merge rows either."""
    with explained(f"{part.label}, with the SQL of `{part.section}.columns.{ours}`,"):
        column = F.when(F.col(BROKEN).isNull(), F.expr(sql))
        return Found(sql, column, part.frame.select(column, FILE).schema[0].dataType)


def _composite(part: Part, ours: str, names: list[str]) -> Found:
    """The columns' ids, joined by bars. A slate's needs them all; any other needs one."""
    members = []
    for name in names:
        found = _named(part, name)
        if found is None:
            raise missing(part, ours, name)
        members.append(found)

    def piece(found: Found, index: Column | None) -> Column:
        column, kind = found.column, found.kind
        if isinstance(kind, T.ArrayType) and index is not None:
            column, kind = F.get(column, index), kind.elementType
        text = values.identifier(column, kind, part.is_text, values.NULLS)
        text = F.regexp_replace(text, r"([\\|])", r"\\$1")
        blank = values.is_blank_id(column, kind)
        # With a null of no type here, `nullif` fails on Spark 3.5.
        absent = F.lit(None if ours == "slate_id" else "").cast("string")
        return F.when(~blank, text).otherwise(absent)

    def joined(index: Column | None) -> Column:
        pieces = [each for found in members for each in (F.lit("|"), piece(found, index))]
        return F.nullif(F.concat(*pieces[1:]), F.lit("|" * (len(members) - 1)))

    path = part.source.theirs(ours)
    if lists := [found.column for found in members if isinstance(found.kind, T.ArrayType)]:
        column = F.transform(lists[0], lambda _, index: joined(index))
        return Found(path, column, T.ArrayType(T.StringType()))
    return Found(path, joined(None), T.StringType())


def _descend(
    part: Part, column: Column | None, kind: T.DataType, path: str
) -> tuple[Column, T.DataType, str] | None:
    if isinstance(kind, T.MapType) and column is not None:
        return _entry(column, path), kind.valueType, ""
    listed = isinstance(kind, T.ArrayType)
    struct = kind.elementType if isinstance(kind, T.ArrayType) else kind
    if not isinstance(struct, T.StructType):
        return None
    steps = path.split(".")
    for cut in range(len(steps), 0, -1):  # a name may itself hold dots
        field = _field(part, struct, ".".join(steps[:cut]))
        if field is None:
            continue
        child = quoted(field.name) if column is None else column.getField(field.name)
        inner = T.ArrayType(field.dataType) if listed else field.dataType
        if cut == len(steps):
            return child, inner, field.name
        if found := _descend(part, child, inner, ".".join(steps[cut:])):
            column, kind, rest = found
            return column, kind, rest and f"{field.name}.{rest}"
    return None


def _entry(entries: Column, name: str) -> Column:
    """A map's keys match as columns' names do."""

    def matches(key: Column, _: Column) -> Column:
        return F.regexp_replace(F.lower(F.trim(key)), r"[\s_-]+", "_") == fold(name)

    alike = F.get(F.map_values(F.map_filter(entries, matches)), 0)
    return F.coalesce(F.try_element_at(entries, F.lit(name)), alike)


def _field(part: Part, struct: T.StructType, name: str) -> T.StructField | None:
    exact = [field for field in struct.fields if field.name.lower() == name.lower()]
    matches = exact or [field for field in struct.fields if fold(field.name) == fold(name)]
    if len(matches) > 1:
        raise InputError(f"{part.label} has {len(matches)} columns named {name!r}. Rename one.")
    return matches[0] if matches else None
