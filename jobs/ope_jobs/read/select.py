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

    @property
    def nulls(self) -> tuple[str, ...]:
        """The texts that stand for no value."""
        if self.kind == "id" and not self.nullable:
            return values.SQL_NULLS
        return values.NO_KEYS if self.ours in ("slate_id", "user", "event_id") else values.NULLS


def select(part: Part, wants: Mapping[str, Want], origin: bool = False) -> DataFrame:
    """One row for each slot, click or candidate, with the columns `wants` names and FAULT.

    With `origin`, also the row's `file`, and its `entry`: its index in the list that it was in.
    """
    found = {name: find(part, want.ours) for name, want in wants.items()}
    lead = "item" if found.get("item") else "position"
    lists = [name for name, column in found.items() if column and is_list(part, column)]
    listed = lead in lists
    for name, want in wants.items():
        if found[name] is None and want.required and not (listed and name == "position"):
            raise missing(part, want.ours)
    present = {name: column for name, column in found.items() if column}
    present = {name: _without_bytes(column) for name, column in present.items()}
    frame = part.frame.select(*(f.column.alias(name) for name, f in present.items()), FILE, BROKEN)
    faults = [
        _fault(F.col(BROKEN) == SKIPPED, SKIPPED, F.lit("")),
        _fault(F.col(BROKEN).isNotNull(), _UNPARSED, F.col(BROKEN)),
    ]
    totals = [name for name in present if wants[name].kind == "amount" and name not in lists]
    once = [name for name in present if not (listed and name in lists)]
    frame = _with_values(frame, {name: wants[name] for name in once}, part)
    if listed:
        frame = _one_row_per_item(frame, lists, lead)
        if isinstance(part.source, Impressions):
            faults.append(_fault(F.col("_ope_size") == 0, EMPTY_LIST, F.lit("")))
            if "position" not in present:
                frame = frame.withColumn("position", F.col("_ope_index") + part.source.top_position)
        else:  # an empty list is no click and no candidate, but a total beside it must be counted
            kept = F.col("_ope_index").isNotNull() | F.col(BROKEN).isNotNull()
            if "ranker" in wants:  # whose empty list is a list too
                kept |= F.col("_ope_size") == 0
            for name in totals:
                bad = _is_bad(name, present[name].kind, wants[name], part)
                kept |= bad | (_value(name) != 0)
            frame = frame.where(kept)
        faults.append(_fault(F.col("_ope_uneven"), UNEVEN, F.col("_ope_size")))
        rest = {name: wants[name] for name in frame.columns if name in wants and name not in once}
        frame = _with_values(frame, rest, part)
    typed = []
    for name, want in wants.items():
        if name not in frame.columns:
            typed.append(F.lit(None).cast(_SPARK_TYPES.get(want.kind, "double")).alias(name))
            continue
        value, bad = _value(name), _is_bad(name, frame.schema[name].dataType, want, part)
        if listed and name in totals:
            value /= F.greatest("_ope_size", F.lit(1))
        typed.append(value.alias(name))
        faults.append(_fault(bad, problem_of(part, want), F.col(name)))
    if origin:
        entry = F.coalesce("_ope_index", F.lit(0)) if listed else F.lit(0)
        typed += [F.col(FILE).alias("file"), entry.alias("entry")]
    row = F.to_json(F.struct(*(F.col(name).alias(f.path) for name, f in present.items())))
    fault = F.coalesce(*faults)
    report = F.struct(fault.alias("cause"), F.col(FILE).alias("file"), row.alias("row"))
    with explained(part.label):
        typed.append(F.when(fault.isNotNull(), F.to_json(report)).alias(FAULT))
        return analysed(frame.select(*typed))


def _without_bytes(found: Found) -> Found:
    if found.kind == T.BinaryType():
        return replace(found, column=values.decoded(found.column), kind=T.StringType())
    return found


def problem_of(part: Part, want: Want) -> str:
    """What is said of a cell that cannot be read."""
    problem = _PROBLEMS[want.kind].format(section=part.section)
    return f"column {part.source.theirs(want.ours)!r} {problem}"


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


def _one_row_per_item(frame: DataFrame, lists: list[str], lead: str) -> DataFrame:
    written = [name for name in lists if isinstance(frame.schema[name].dataType, T.StringType)]
    frame = frame.withColumns({name: values.as_list(F.col(name)) for name in written})
    size = F.array_size(lead)
    uneven = F.array_max(F.array(*(F.array_size(name) != size for name in lists)))
    zipped = F.arrays_zip(*(F.coalesce(F.col(name), F.array()).alias(name) for name in lists))
    scalars = [name for name in frame.columns if name not in lists]
    return frame.select(
        *scalars,
        size.alias("_ope_size"),
        uneven.alias("_ope_uneven"),
        F.posexplode_outer(zipped).alias("_ope_index", "_ope_slot"),
    ).select("*", "_ope_slot.*")


def _value(name: str) -> Column:
    return F.col(f"_ope_value_{name}")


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
        typed.append(_converted(F.col(name), kind, want, part).alias(f"_ope_value_{name}"))
    with explained(part.label):
        return analysed(frame.select("*", *typed))


def _converted(column: Column, kind: T.DataType, want: Want, part: Part) -> Column:
    if want.kind in ("id", "text"):
        convert = values.identifier if want.kind == "id" else values.text
        value, is_text = convert(column, kind, part.is_text, want.nulls), kind == T.StringType()
        return value if is_text else F.when(~values.is_blank(column, kind), value)
    if want.kind == "time":
        time = values.time(column, kind, part.source, part.dates)
        return F.when(F.unix_micros(time).between(part.since, values.LAST_TIME), time)
    if want.kind == "version":  # a double would lose the last digits of nanoseconds
        time = F.unix_micros(values.time(column, kind, part.source, part.dates))
        number = try_cast(column.cast("string"), _EXACT)
        return F.coalesce(number, time.cast(_EXACT))
    value = values.number(column, kind, part.dialect.decimal, part.dialect.grouped)
    if want.kind == "position":
        return F.when((value == F.rint(value)) & (F.abs(value) < 2**31), value.cast("int"))
    return value


def _is_bad(name: str, kind: T.DataType, want: Want, part: Part) -> Column:
    """Whether the cell could not be read."""
    column, value = F.col(name), _value(name)
    blank = values.is_blank(column, kind)
    if want.kind in ("id", "text"):
        if isinstance(kind, T.StringType):  # null where it is blank, or a rounded number
            blank = column.isNull() | ~column.contains(".")
        garbled = column.contains("\ufffd") if part.is_text else F.lit(False)
        needed = F.lit(want.kind == "id" and not want.nullable)
        return garbled | (value.isNull() & (needed | ~blank))
    if want.kind in ("time", "position", "version"):
        return value.isNull() & ~(blank & F.lit(want.nullable))
    infinite = F.lit(False) if want.kind == "score" else F.abs(value) == float("inf")
    return infinite | (value.isNull() & ~blank)


def _fault(condition: Column, problem: str, value: Column) -> Column:
    shown = F.coalesce(F.substring(value.cast("string"), 1, 200), F.lit(""))
    return F.when(condition, F.struct(F.lit(problem).alias("problem"), shown.alias("value")))
