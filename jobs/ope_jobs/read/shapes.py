"""The columns of JSON records, from one pass over all of them.

Every value is text, so that a long id keeps its digits and mixed types lose nothing.
"""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from itertools import chain, islice
from typing import Any

import pyarrow as pa
import pyarrow.json
from pyspark.sql import DataFrame
from pyspark.sql import types as T

from ope_jobs.base import limits
from ope_jobs.base.text import fold
from ope_jobs.read.records import Splitter, texts_of

Shape = dict[str, "Shape"] | list["Shape"] | str | None
"""An object's fields, a list's one element, TEXT, or None where only nulls were seen."""
TEXT = "text"
_CHUNK = 1000  # records. Arrow needs a cell for each of them and each key that any has.


@dataclass
class Survey:
    """What some records hold."""

    shape: Shape = None
    distinct: set[str] = field(default_factory=set)
    """The folded names that one object spells in two ways, which are then two columns."""
    is_standard: bool = True
    """Each line is one record of valid JSON, so that Spark's own reader loses nothing."""

    @classmethod
    def of(cls, texts: DataFrame, splitter: Splitter) -> "Survey":
        """Of the lines or files in a frame's first column."""

        def of_task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            own = cls()
            for batch in batches:
                for chunk in _chunks(texts_of(batch)):
                    own.add(chunk, splitter)
            report = json.dumps([own.shape, sorted(own.distinct), own.is_standard])
            yield pa.record_batch({"report": [report]})

        merged = cls()
        for (report,) in texts.mapInArrow(of_task, "report string").collect():
            shape, distinct, is_standard = json.loads(report)
            merged.shape = _widened(merged.shape, shape)
            merged.distinct.update(distinct)
            merged.is_standard &= is_standard
        return merged

    def add(self, texts: list[bytes], splitter: Splitter) -> None:
        if splitter.leaves_alone(texts):
            self._add_records(texts)
            return
        self.is_standard = False
        records = chain.from_iterable(map(splitter.records, texts))
        for chunk in _chunks(record for record in records if record.startswith(b"{")):
            self._add_records(chunk)

    def _add_records(self, records: list[bytes]) -> None:
        """Arrow parses them all at once, unless one is damaged or a field changes its type."""
        with suppress(ValueError, pa.ArrowException):
            data = b"\n".join(records)
            options = pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1)
            schema = pyarrow.json.read_json(pa.BufferReader(data), options).schema
            if not twins(shape := _of_arrow(pa.struct(schema))):
                self.shape = _widened(self.shape, shape)
                return
        for record in records:
            try:
                shape = _widened(None, json.loads(record, parse_int=len, parse_float=len))
            except ValueError:
                self.is_standard = False
                continue
            self.shape = _widened(self.shape, shape)
            self.distinct.update(map(fold, twins(shape)))

    def columns(self) -> tuple[T.StructType, dict[str, str]]:
        """The schema with one spelling for each name, and the keys that must be renamed to it."""
        shape, spellings = self.shape, dict[str, str]()
        # Objects that have become one may have twins of their own.
        while more := {k: v for k, v in twins(shape).items() if fold(k) not in self.distinct}:
            spellings = {key: more.get(name, name) for key, name in (spellings | more).items()}
            shape = _renamed(shape, spellings)
        kind = _spark_type(shape)
        return kind if isinstance(kind, T.StructType) else T.StructType(), spellings


def twins(shape: Shape) -> dict[str, str]:
    """The keys whose object also spells them in a plainer way, with that way."""
    if not isinstance(shape, dict):
        return twins(shape[0]) if isinstance(shape, list) else {}
    plainest = {fold(key): key for key in sorted(shape, key=lambda key: (key == fold(key), key))}
    found = {key: plainest[fold(key)] for key in shape if key != plainest[fold(key)]}
    for inner in shape.values():
        found |= twins(inner)
    return found


def _chunks(texts: Iterable[bytes]) -> Iterator[list[bytes]]:
    filled = filter(None, texts)
    while chunk := list(islice(filled, _CHUNK)):
        yield chunk


def _widened(shape: Shape, value: Any) -> Shape:
    """The shape that also fits a JSON value, or another shape. An object's is changed in place."""
    if value is None:
        return shape
    if isinstance(value, dict) and isinstance(shape, dict | None):
        fields = shape or {}
        for key, inner in value.items():
            fields[key] = _widened(fields.get(key), inner)
        return fields
    if isinstance(value, list) and isinstance(shape, list | None):
        return [reduce(_widened, value, shape[0] if shape else None)]
    return TEXT


def _renamed(shape: Shape, spellings: dict[str, str]) -> Shape:
    if not isinstance(shape, dict):
        return [_renamed(shape[0], spellings)] if isinstance(shape, list) else shape
    fields = ({spellings.get(key, key): _renamed(shape[key], spellings)} for key in shape)
    return reduce(_widened, fields, None) or {}


def _of_arrow(kind: pa.DataType) -> Shape:
    if pa.types.is_struct(kind):
        return {inner.name: _of_arrow(inner.type) for inner in kind}
    if pa.types.is_list(kind):
        return [_of_arrow(kind.value_type)]
    return None if pa.types.is_null(kind) else TEXT


def _spark_type(shape: Shape) -> T.DataType | None:
    """None for an object without fields. One with very many is a map by id, and stays text."""
    if isinstance(shape, dict) and len(shape) <= limits.RECORD_KEYS:
        kinds = {name: _spark_type(shape[name]) for name in sorted(shape) if name}
        fields = [T.StructField(name, kind) for name, kind in kinds.items() if kind is not None]
        return T.StructType(fields) if fields else None
    if isinstance(shape, list):
        inner = _spark_type(shape[0])
        return None if inner is None else T.ArrayType(inner)
    return T.StringType()
