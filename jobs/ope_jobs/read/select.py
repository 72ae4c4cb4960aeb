"""Select typed columns from a part. A value that cannot be read marks its row; it is no null."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from ope_jobs.base.errors import InputError
from ope_jobs.config.sources import Impressions
from ope_jobs.read import values
from ope_jobs.read.columns import Found, find, is_list, missing
from ope_jobs.read.failures import explained
from ope_jobs.read.formats import BROKEN, FILE
from ope_jobs.read.parts import Part
from ope_jobs.spark.files import local_path
from ope_jobs.spark.versions import analysed, try_cast

Kind = Literal["id", "time", "position", "number", "score", "text", "amount", "version"]
"""An amount is a number of which one beside a list of items is their total."""
FAULT = "fault"
"""Null, or JSON that says what is wrong with the row, and holds the row."""
EMPTY_LIST = "the list of items is empty"
UNEVEN = "the row's lists differ in length"
SKIPPED = "the event is marked as not to be learnt from"

_VALUE, _FIRST_FAULT = "_ope_value_", "_ope_first_fault"
_INDEX, _SIZE, _UNEVEN = "_ope_index", "_ope_size", "_ope_uneven"
_EXACT = "decimal(38, 9)"
_UNPARSED = "the line cannot be parsed. Mend or remove it"
_SPARK_TYPES = {"time": "timestamp", "position": "int", "id": "string", "text": "string"}
_PROBLEMS = {
    "id": "is not a usable id. Ids must be present, in the file's encoding, and not rounded floats",
    "time": "is not an unambiguous time from 1973 to 2200. Set `{section}.time_format`, "
    "`time_unit` or `time_zone`, or leave such rows out with `filter`",
    "version": "is neither a number nor a time",
    "position": "is not a whole number",
    "number": "is not a finite number. See `{section}.decimal` and `{section}.categorical`",
    "amount": "is not a finite number. See `{section}.decimal`",
    "score": "is not a number. See `{section}.decimal` and `{section}.categorical`",
    "text": "is not in the file's encoding. Set `{section}.encoding`",
}


@dataclass(frozen=True)
class Want:
    ours: str
    kind: Kind
    required: bool = True
    """Whether the column must exist. An absent one is all null."""
    nullable: bool = False
    """Whether an id, a time or a position may be blank. Other kinds always may."""
    default: str | None = None
    """Stands in for a blank or absent text."""

    @property
    def may_be_blank(self) -> bool:
        return self.nullable or self.kind not in ("id", "time", "position", "version")

    @property
    def nulls(self) -> tuple[str, ...]:
        """The texts that stand for no value."""
        if self.kind == "id" and not self.nullable:
            return values.SQL_NULLS
        return values.NO_KEYS if self.ours in ("slate_id", "user", "event_id") else values.NULLS


@dataclass(frozen=True)
class _Fault:
    applies: Column
    problem: str
    quoted: Column


def select(part: Part, wants: Mapping[str, Want], origin: bool = False) -> DataFrame:
    """One row for each slot, click or candidate, with the columns `wants` names and FAULT.

    With `origin`, also the row's `file`, and its `entry`: its index in the list that it was in.
    """
    found = {name: find(part, want.ours) for name, want in wants.items()}
    present = {name: _without_bytes(column) for name, column in found.items() if column}
    lists = _lists(part, present)
    for name, want in wants.items():
        if name not in present and want.required and not (lists and name == "position"):
            raise missing(part, want.ours)
    frame = part.frame.select(*(f.column.alias(name) for name, f in present.items()), FILE, BROKEN)
    with explained(part.label):
        scalars = {name: wants[name] for name in present if name not in lists}
        frame = _with_values(frame, scalars, part)
        frame = analysed(_one_row_per_item(frame, lists, wants, part) if lists else frame)
    faults = [
        _Fault(F.col(BROKEN) == SKIPPED, SKIPPED, F.lit("")),
        _Fault(F.col(BROKEN).isNotNull(), _UNPARSED, F.col(BROKEN)),
    ]
    if lists:
        if isinstance(part.source, Impressions):
            faults.append(_Fault(F.col(_SIZE) == 0, EMPTY_LIST, F.lit("")))
        faults.append(_Fault(F.col(_UNEVEN), UNEVEN, F.col(_SIZE)))
    columns, kinds = [], {field.name: field.dataType for field in frame.schema}
    for name, want in wants.items():
        if name in kinds:
            value = _value(name)
            problem = _PROBLEMS[want.kind].format(section=part.section)
            problem = f"column {part.source.theirs(want.ours)!r} {problem}"
            faults.append(_Fault(_is_bad(name, kinds[name], want, part), problem, F.col(name)))
        else:
            value = F.lit(None).cast(_SPARK_TYPES.get(want.kind, "double"))
        if want.default is not None:
            value = F.coalesce(value, F.lit(want.default))
        columns.append(value.alias(name))
    if origin:
        entry = F.coalesce(_INDEX, F.lit(0)) if lists else F.lit(0)
        columns += [F.col(FILE).alias("file"), entry.alias("entry")]
    with explained(part.label):
        frame = frame.withColumn(_FIRST_FAULT, _first(faults))
        return analysed(frame.select(*columns, _report(faults, present).alias(FAULT)))


def _lists(part: Part, columns: dict[str, Found]) -> list[str]:
    """The columns to spread over rows. The first, the items or else the positions, leads."""
    lead = "item" if "item" in columns else "position"
    lists = [name for name, column in columns.items() if is_list(part, column)]
    return sorted(lists, key=lambda name: name != lead) if lead in lists else []


def _first(faults: list[_Fault]) -> Column:
    """The index of the row's first fault, or null."""
    first = F.when(faults[0].applies, 0)
    for index, fault in enumerate(faults[1:], start=1):
        first = first.when(fault.applies, index)
    return first


def _report(faults: list[_Fault], columns: dict[str, Found]) -> Column:
    index = F.col(_FIRST_FAULT)
    problem = F.array(*(F.lit(fault.problem) for fault in faults))[index]
    value = F.array(*(fault.quoted.cast("string") for fault in faults))[index]
    value = F.coalesce(F.substring(value, 1, 200), F.lit(""))
    cause = F.struct(problem.alias("problem"), value.alias("value"))
    row = F.to_json(F.struct(*(F.col(name).alias(found.path) for name, found in columns.items())))
    report = F.struct(cause.alias("cause"), F.col(FILE).alias("file"), row.alias("row"))
    return F.when(index.isNotNull(), F.to_json(report))


def _without_bytes(found: Found) -> Found:
    if found.kind == T.BinaryType():
        return replace(found, column=values.decoded(found.column), kind=T.StringType())
    return found


def fault_prefix(problem: str) -> str:
    """How the FAULT of a row with this problem begins."""
    return f'{{"cause":{{"problem":"{problem}"'


def is_unreadable() -> Column:
    """Whether a row's FAULT is a real one, and not an event that is meant to be passed over."""
    fault = F.col(FAULT)
    harmless = fault.startswith(fault_prefix(SKIPPED)) | fault.startswith(fault_prefix(EMPTY_LIST))
    return fault.isNotNull() & ~harmless


def describe_fault(fault: str) -> str:
    report = json.loads(fault)
    cause, file = report["cause"], local_path(report["file"]) or report["file"]
    row = "" if report["row"] == "{}" else f", in {report['row']:.300}"
    column = re.match(r"""column ('.*?'|".*?") is """, cause["problem"])
    if column and cause["value"].strip().lower() in values.BLANKS:
        return f"{file}: {column[0]}blank{row}. Fill it, or leave such rows out with `filter`."
    return f"{file}: {cause['problem']}. It holds {cause['value']!r}{row}"


def _one_row_per_item(
    frame: DataFrame, lists: list[str], wants: Mapping[str, Want], part: Part
) -> DataFrame:
    """With the lists' entries typed, and each amount beside the lists shared among their rows."""
    kinds = {field.name: field.dataType for field in frame.schema}
    totals = [n for n in wants if n in kinds and n not in lists and wants[n].kind == "amount"]
    frame, entries = _exploded(frame, lists), {name: wants[name] for name in lists}
    if not isinstance(part.source, Impressions):
        # An empty list is no click and no candidate, but a total beside it must be counted.
        kept = F.col(_INDEX).isNotNull() | F.col(BROKEN).isNotNull()
        if "ranker" in wants:  # a ranker that returned nothing has still made a list
            kept |= F.col(_SIZE) == 0
        for name in totals:
            kept |= _is_bad(name, kinds[name], wants[name], part) | (_value(name) != 0)
        frame = frame.where(kept)
    elif "position" in wants and "position" not in kinds:
        frame = frame.withColumn("position", F.col(_INDEX) + part.source.top_position)
        entries["position"] = wants["position"]
    shares = {_VALUE + name: _value(name) / F.greatest(_SIZE, F.lit(1)) for name in totals}
    return _with_values(frame.withColumns(shares) if shares else frame, entries, part)


def _exploded(frame: DataFrame, lists: list[str]) -> DataFrame:
    """A row whose lists are all empty stays, with no _INDEX."""
    written = [name for name in lists if isinstance(frame.schema[name].dataType, T.StringType)]
    frame = frame.withColumns({name: values.as_list(F.col(name)) for name in written})
    size = F.array_size(lists[0])
    uneven = F.array_max(F.array(*(F.array_size(name) != size for name in lists)))
    zipped = F.arrays_zip(*(F.coalesce(F.col(name), F.array()).alias(name) for name in lists))
    scalars = [name for name in frame.columns if name not in lists]
    return frame.select(
        *scalars,
        size.alias(_SIZE),
        uneven.alias(_UNEVEN),
        F.posexplode_outer(zipped).alias(_INDEX, "_ope_slot"),
    ).select("*", "_ope_slot.*")


def _value(name: str) -> Column:
    return F.col(_VALUE + name)


def _with_values(frame: DataFrame, wants: dict[str, Want], part: Part) -> DataFrame:
    """Typed, in columns of their own, or Spark would parse each cell again for each use."""
    typed = []
    for name, want in wants.items():
        kind, path = frame.schema[name].dataType, part.source.theirs(want.ours)
        if not isinstance(kind, T.AtomicType | T.NullType):
            raise InputError(
                f"{part.label}: column {path!r} is {kind.simpleString():.100}, not one value. "
                f"Name a field inside it in `{part.section}.columns`."
            )
        value = _converted(F.col(name), kind, want, part)
        if want.kind == "time" and kind != T.TimestampType():
            # Behind a generator, Spark parses it once, and not for each comparison of a filter.
            parsed = f"{_VALUE}parsed_{name}"
            frame, value = frame.withColumn(parsed, F.explode(F.array(value))), F.col(parsed)
        if want.kind == "time":
            value = F.when(F.unix_micros(value).between(part.since, values.LAST_TIME), value)
        typed.append(value.alias(_VALUE + name))
    return frame.select("*", *typed)


def _converted(column: Column, kind: T.DataType, want: Want, part: Part) -> Column:
    if want.kind in ("id", "text"):
        convert = values.identifier if want.kind == "id" else values.text
        value, is_text = convert(column, kind, part.is_text, want.nulls), kind == T.StringType()
        return value if is_text else F.when(~values.is_blank(column, kind), value)
    if want.kind == "time":
        return values.time(column, kind, part.source, part.dates)
    if want.kind == "version":  # a double would lose the last digits of nanoseconds
        time = F.unix_micros(values.time(column, kind, part.source, part.dates))
        number = try_cast(column.cast("string"), _EXACT)
        return F.coalesce(number, time.cast(_EXACT))
    value = values.number(column, kind, part.dialect.decimal, part.dialect.decimal_is_known)
    if want.kind == "position":
        return F.when((value == F.rint(value)) & (F.abs(value) < 2**31), value.cast("int"))
    return value


def _is_bad(name: str, kind: T.DataType, want: Want, part: Part) -> Column:
    """Whether the cell could not be read."""
    column, value = F.col(name), _value(name)
    blank = values.is_blank(column, kind)
    if want.kind in ("id", "text") and kind == T.StringType():
        blank = column.isNull() | ~column.contains(".")  # only a rounded number is null otherwise
    is_lost = value.isNull() & ~blank if want.may_be_blank else value.isNull()
    if want.kind in ("id", "text") and part.is_text:
        return is_lost | column.contains("\ufffd")
    if want.kind in ("number", "amount"):
        return is_lost | (F.abs(value) == float("inf"))
    return is_lost
