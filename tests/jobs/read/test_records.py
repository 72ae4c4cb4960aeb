"""JSON records are found however they are separated, and damage is never passed over."""

import json

import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from ope_jobs.base import limits
from ope_jobs.read.records import Splitter, are_records, split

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
    assert are_records(texts).tolist() == [len(records) == 1 for records in lines]
    expected = [(record, at) for at, records in enumerate(lines) for record in records]
    assert [(json.loads(text), at) for text, at in through_splitter(texts)] == expected


def fates(text):
    return [json.loads(piece)["n"] if piece[:1] == b"{" else None for piece in split(text)]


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
