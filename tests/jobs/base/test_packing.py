"""Packed runs give back every value, however they are cut, reordered or sliced."""

import struct

import numpy as np
import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from ope_jobs.base.packing import pack, unpack

KINDS = [pa.float64(), pa.string(), pa.int32(), pa.timestamp("us", "UTC"), pa.string()]
VALUES = [st.floats(), st.text(max_size=3), st.integers(-(2**31), 2**31 - 1)]
VALUES += [st.integers(0, 2**52), st.text("é\0", max_size=2)]
RUNS = st.lists(st.lists(st.tuples(*(st.none() | each for each in VALUES)), max_size=3), max_size=5)


def columns_of(rows):
    return [pa.array([row[at] for row in rows], kind) for at, kind in enumerate(KINDS)]


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(RUNS, st.sets(st.integers(0, 4), min_size=1), st.randoms())
def test_runs_come_back_in_any_order(runs, chosen, random):
    rows = [(1.0, "cut", 1, 1, "off"), *(row for run in runs for row in run)]
    columns = [column.slice(1) for column in columns_of(rows)]
    sizes = np.array([len(run) for run in runs], dtype=np.int64)
    packed = pack([columns[at] for at in chosen], np.append(0, sizes.cumsum()))
    order = np.array(random.sample(range(len(runs)), len(runs)), dtype=np.int64)
    found = unpack(packed.take(order).slice(1), sizes[order][1:], [KINDS[at] for at in chosen])
    expected = columns_of([row for at in order[1:] for row in runs[at]])
    assert repr([c.to_pylist() for c in found]) == repr([expected[at].to_pylist() for at in chosen])


def test_the_layout_never_changes():
    packed = pack([pa.array(["ab", None]), pa.array([0.5, None])], np.array([0, 2]))
    assert packed.to_pylist() == [struct.pack("<iidq", 2, -1, 0.5, 0x7FF8000000000BAD) + b"ab"]
