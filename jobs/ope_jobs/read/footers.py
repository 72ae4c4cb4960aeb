"""The schemas of Parquet and ORC files, which may differ from one file to the next."""

from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import cast

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import orc
from pyspark.sql import SparkSession
from pyspark.sql import types as T

from ope_jobs.base.errors import InputError
from ope_jobs.base.text import fold
from ope_jobs.config.sources import Format, Source
from ope_jobs.read.failures import explained
from ope_jobs.read.formats import FileSet
from ope_jobs.read.sniff import Dialect
from ope_jobs.read.unpack import BROTLI
from ope_jobs.spark.files import Entry, Files
from ope_jobs.spark.versions import spark_type

ZONES = timedelta(hours=14)
"""How far from UTC a footer's time may be, where it is local."""
_NEVER = datetime.max.replace(tzinfo=UTC)
_THREADS = 16  # object stores answer slowly, but many requests at once
_TEXT_ENDINGS = (".csv", ".tsv", "json", ".jsonl", ".gz", ".bz2")
_WIDER = {"uint8": "int16", "uint16": "int32", "uint32": "int64", "null": "int32"}


def _footer(files: Files, file: Entry) -> pq.FileMetaData | None:
    """None for a file that Arrow cannot open. Spark will open it, or say why not."""
    try:
        return pq.read_metadata(files.open(file))
    except FileNotFoundError:
        raise InputError(f"{file.path} is listed, but is not there. Restore it.") from None
    except (pa.ArrowException, OSError):
        return None


def time_ranges(
    files: Files, entries: list[Entry], source: Source, *, complete: bool = False
) -> list[tuple[datetime, datetime] | None]:
    """The times between which each Parquet file's rows lie, by its statistics. None where unknown.

    With `complete`, also None for a file in which some row has no time.
    """
    if source.time_format:  # its numbers, such as 2026030210, are no epoch times
        return [None] * len(entries)
    column = source.theirs("timestamp")

    def of(file: Entry) -> tuple[datetime, datetime] | None:
        found = None if file.name.endswith(_TEXT_ENDINGS) else _footer(files, file)
        names = [fold(leaf.path) for leaf in found.schema] if found else []
        if not found or fold(column) not in names:
            return None
        groups = map(found.row_group, range(found.num_row_groups))
        chunks = (group.column(names.index(fold(column))) for group in groups)
        known = [chunk.statistics for chunk in chunks if chunk.num_values]
        if not all(s and not (complete and s.null_count) for s in known):
            return None
        times = [time for s in known for end in (s.min, s.max) if (time := _as_time(end))]
        if len(times) < 2 * len(known):
            return None
        return min(times, default=_NEVER), max(times, default=datetime.min.replace(tzinfo=UTC))

    with ThreadPoolExecutor(_THREADS) as pool:
        return list(pool.map(of, entries))


def _as_time(value: object) -> datetime | None:
    """A timestamp, or an epoch time whose size tells its unit."""
    if isinstance(value, datetime):
        return value if value.tzinfo else value.replace(tzinfo=UTC)
    seconds = (value / 1000**n for n in range(4)) if isinstance(value, int | float) else ()
    return next((datetime.fromtimestamp(s, UTC) for s in seconds if 1e8 <= s <= 7.3e9), None)


def by_schema(
    spark: SparkSession, files: Files, entries: list[Entry], kind: Format
) -> dict[Dialect, list[Entry]]:
    """The files that Spark can read together. A column that a file lacks is null in its rows."""
    alike: dict[_Stored, list[Entry]] = defaultdict(list)
    with ThreadPoolExecutor(_THREADS) as pool:
        found = pool.map(partial(_parquet if kind == "parquet" else _orc, files), entries)
        for file, stored in zip(entries, found, strict=True):
            alike[stored].append(file)
    alike.pop(_NO_COLUMNS, None)
    groups = [(_dialect(spark, kind, stored, own[0]), own) for stored, own in alike.items()]
    merged: dict[Dialect, list[Entry]] = defaultdict(list)
    for own, members in groups:
        schema: T.DataType = own.schema
        for other, _ in groups:
            schema = _filled(schema, other.schema, dict(own.unreadable))
        absent = tuple(sorted(paths(schema).keys() - paths(own.schema).keys()))
        merged[replace(own, schema=cast(T.StructType, schema), absent=absent)] += members
    return merged


def paths(kind: T.DataType, prefix: str = "") -> dict[str, T.DataType]:
    """The dotted path and the type of every leaf. A leaf inside a list has a list's type."""
    if isinstance(kind, T.ArrayType):
        return {path: T.ArrayType(leaf) for path, leaf in paths(kind.elementType, prefix).items()}
    if not isinstance(kind, T.StructType):
        return {prefix.rstrip("."): kind}
    return {
        path: leaf
        for field in kind.fields
        if not field.name.startswith("_ope_")
        for path, leaf in paths(field.dataType, f"{prefix}{field.name}.").items()
    }


@dataclass(frozen=True)
class _Stored:
    """How a file holds its columns. Spark is asked about one of the files that agree in this."""

    signature: str
    """Of a file that Arrow cannot open, its path."""
    columns: pa.StructType | None = None
    """Of Parquet, which has types that Spark lacks."""
    codec: str | None = None


_NO_COLUMNS = _Stored("struct<>")
"""Hive's ORC file of an empty bucket, of which Spark can tell no schema."""


def _parquet(files: Files, file: Entry) -> _Stored:
    with suppress(pa.ArrowException):
        if found := _footer(files, file):
            columns = pa.struct(found.schema.to_arrow_schema())
            physical = [leaf.physical_type for leaf in found.schema]
            chunks = map(found.row_group(0).column, range(len(physical))) if found.num_rows else ()
            codec = BROTLI if any(chunk.compression == "BROTLI" for chunk in chunks) else None
            return _Stored(f"{columns} {physical}", columns, codec)
    return _Stored(file.path)


def _orc(files: Files, file: Entry) -> _Stored:
    with suppress(pa.ArrowException, OSError):
        return _Stored(str(pa.struct(orc.ORCFile(files.open(file)).schema)))
    return _Stored(file.path)


def _dialect(spark: SparkSession, kind: Format, stored: _Stored, file: Entry) -> Dialect:
    leaves = list(_leaves(stored.columns)) if stored.columns else []
    restored = tuple((path, how) for path, leaf in leaves if (how := _to_restore(leaf)))
    dialect = Dialect(kind, restored=restored, codec=stored.codec)
    try:
        with explained(file.path):
            return replace(dialect, schema=FileSet(spark, (file,), dialect).scan(kind).schema)
    except InputError:
        unreadable = tuple((path, str(leaf)) for path, leaf in leaves if not _readable(leaf))
        if not (unreadable or restored):
            raise
        schema = cast(T.StructType, _readable(stored.columns) or T.StructType())
        return replace(dialect, schema=schema, unreadable=unreadable)


def _to_restore(kind: pa.DataType) -> str | None:
    """A key of `RESTORE`, where Spark reads the type as plain numbers or bytes."""
    if pa.types.is_timestamp(kind) and kind.unit == "ns":
        return "instant" if kind.tz else "local time"
    return "uuid" if kind == pa.uuid() else None


def _is_list(kind: pa.DataType) -> bool:
    lists = pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list
    return any(is_one(kind) for is_one in lists)


def _leaves(kind: pa.DataType, path: str = "") -> Iterator[tuple[str, pa.DataType]]:
    if pa.types.is_struct(kind):
        for field in kind:
            yield from _leaves(field.type, f"{path}{field.name}.")
    elif _is_list(kind):
        yield from _leaves(kind.value_type, path)
    else:
        yield path[:-1], kind


def _readable(kind: pa.DataType) -> T.DataType | None:
    """Spark's type for what it can read of a column, or None."""
    if pa.types.is_struct(kind):
        fields = [T.StructField(f.name, inner) for f in kind if (inner := _readable(f.type))]
        return T.StructType(fields) if fields else None
    if pa.types.is_map(kind):
        key, value = _readable(kind.key_type), _readable(kind.item_type)
        return key and value and T.MapType(key, value)
    if _is_list(kind) or pa.types.is_dictionary(kind):
        inner = _readable(kind.value_type)
        return T.ArrayType(inner) if inner and _is_list(kind) else inner
    if pa.types.is_duration(kind) or (pa.types.is_timestamp(kind) and kind.unit == "ns"):
        return T.LongType()
    if kind == pa.uuid():
        return T.BinaryType()
    if kind == pa.uint64():
        return T.DecimalType(20)
    if pa.types.is_time(kind) or (pa.types.is_decimal(kind) and kind.precision > 38):
        return None
    try:
        wide = pa.type_for_alias(_WIDER[str(kind)]) if str(kind) in _WIDER else kind
        return spark_type(wide)
    except TypeError:
        return None


def _filled(
    own: T.DataType, other: T.DataType, unreadable: dict[str, str], path: str = ""
) -> T.DataType:
    """`own`, with the fields that only `other` has."""
    if isinstance(own, T.ArrayType) and isinstance(other, T.ArrayType):
        return T.ArrayType(_filled(own.elementType, other.elementType, unreadable, path))
    if not (isinstance(own, T.StructType) and isinstance(other, T.StructType)):
        return own
    theirs = {fold(field.name): field for field in other}
    fields = []
    for field in own:
        twin = theirs.pop(fold(field.name), field)
        inner = _filled(field.dataType, twin.dataType, unreadable, f"{path}{field.name}.")
        fields.append(T.StructField(field.name, inner))
    absent = [T.StructField(f.name, f.dataType) for f in theirs.values()]
    return T.StructType(fields + [f for f in absent if path + f.name not in unreadable])
