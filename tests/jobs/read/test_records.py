"""JSON records are found however they are separated, and damage is never passed over."""

import json

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ope_jobs.base import limits
from ope_jobs.read.records import Splitter, are_records, split
from ope_jobs.read.shapes import Survey

TEXT = st.text('ab{}[]",\\\n é', max_size=6)
VALUES = st.recursive(
    TEXT | st.integers(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
    max_leaves=6,
)
RECORDS = st.lists(st.dictionaries(TEXT, VALUES, max_size=3), min_size=1, max_size=4)


def through_splitter(texts):
    batch = pa.record_batch({"text": pa.array(texts, pa.binary()), "line": range(len(texts))})
    return [tuple(row.values()) for out in Splitter("utf-8")([batch]) for row in out.to_pylist()]


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.lists(RECORDS, max_size=3), st.sampled_from(["", " ", ",", "\n", "\r\n", "\x1e"]))
def test_every_record_comes_out_once_and_in_order(lines, between):
    texts = [between.join(map(json.dumps, records)).encode() for records in lines]
    assert [are_records([text]) for text in texts] == [len(records) == 1 for records in lines]
    expected = [(record, at) for at, records in enumerate(lines) for record in records]
    assert [(json.loads(text), at) for text, at in through_splitter(texts)] == expected


def fates(text):
    return [json.loads(piece)["n"] if piece[:1] == "{" else None for piece in split(text)]


def test_damage_costs_its_own_records_and_each_is_counted():
    assert fates('{"n":1}{"n":2,"cut{"n":3}{"n":4}') == [1, None, None, 4]
    assert fates('{"n":1} trailing words') == [1, None]
    assert fates('[{"n":1},{"n":2}][{"n":3}] 7') == [1, 2, 3, None]
    assert fates('[{"n":1},{"n":oops},{"n":3},{"n":4}]') == [1, None, None, None]


def test_the_limits_are_on_the_record_and_not_on_the_line():
    record = json.dumps({"n": 1, "pad": "x" * 2**20}).encode()
    huge = json.dumps({"pad": "x" * limits.RECORD_BYTES}).encode()
    deep, deeper = (b'{"a":' * n + b"1" + b"}" * n for n in (limits.RECORD_DEPTH + 1, 100_000))
    found = [text for text, _ in through_splitter([record * 20 + huge + record, deep, deeper])]
    assert found[:20] + found[21:22] == [record] * 21
    assert b"past the limit of 16,777,216 bytes" in found[20]
    assert [text[:24] for text in found[22:]] == [b"(a record is nested past"] * 2


def surveyed(*chunks):
    survey = Survey()
    for chunk in chunks:
        survey.add(chunk, Splitter("utf-8"))
    return survey


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(RECORDS)
def test_the_shape_is_the_same_whether_arrow_or_python_parses_the_records(records):
    texts = [json.dumps(record).encode() for record in records]
    together, beside_damage = surveyed(texts), surveyed([*texts, b'{"a":oops}'])
    assert together.shape == beside_damage.shape == surveyed(*([text] for text in texts)).shape
    assert together.is_standard and not beside_damage.is_standard


def test_columns_are_typed_as_text_in_lists_and_objects():
    records = [b'{"b":[{"x":1}],"a":null,"c":{},"d":[1]}', b"{'b':[{'y':[]}],'d':2}"]
    by_id = json.dumps({"e": dict.fromkeys(range(limits.RECORD_KEYS + 1), 1)}).encode()
    expected = "struct<a:string,b:array<struct<x:string,y:array<string>>>,d:string,e:string>"
    assert surveyed(records, [by_id]).columns()[0].simpleString() == expected


@pytest.mark.parametrize(
    "line",
    [
        b'{"a":1}{"a":2}',
        b'{"a":1},{"a":2}',
        b"null",
        b'{"a":NaN}',
        b'{"a":-Inf}',
        b'{"a":"\xff"}',
        b'{"a":1,}',
    ],
)
def test_a_line_that_spark_would_misread_is_not_left_to_it(line):
    assert not surveyed([b'{"a":0}'], [b'{"a":0}', line]).is_standard


def test_words_inside_text_do_not_make_a_line_unusual():
    assert surveyed([b'{"id":"xNaNy","a":"NaN","b":"Infinity War"}']).is_standard


def test_a_name_gets_one_spelling_unless_an_object_has_two():
    records = ['{"Café":{"Item ID":1},"N":1,"n":2}', '{"café":{"item_id":"Item ID"}}']
    texts = [json.dumps(json.loads(record)).encode() for record in records]
    schema, spellings = surveyed(texts).columns()
    assert schema.simpleString() == "struct<N:string,café:struct<item_id:string>,n:string>"
    respelled = [json.loads(*Splitter("utf-8", spellings).records(text)) for text in texts]
    assert respelled == [{"café": {"item_id": 1}, "N": 1, "n": 2}, json.loads(records[1])]
