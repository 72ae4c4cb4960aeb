"""The compiled order and hash of ids, against plain Python."""

import re

import numpy as np
import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from ope_core.data.hashing import mix
from ope_jobs.base.arrow import hash_text, order_within

NUMBERS = st.integers(-30, 30) | st.builds(
    lambda sign, digits, last: sign * (10**digits + last),
    st.sampled_from([-1, 1]),
    st.sampled_from([8, 9, 36, 37]),
    st.integers(0, 20),
)
TEXTS = st.builds(
    str.__add__, st.sampled_from(["", "-", "sku-0000000"]), st.text("019-aé\0\n", max_size=3)
)
IDS = st.none() | NUMBERS.map(str) | TEXTS


def place(text):
    is_number = re.fullmatch(r"0|-?[1-9][0-9]{0,36}", text)
    return (0, int(text)) if is_number else (1, text.encode())


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(st.sampled_from([0, 1, 5]), IDS), max_size=40))
def test_ids_sort_within_their_owner_by_value_and_then_as_text(rows):
    ids = pa.array(["cut off", *(text for _, text in rows)], pa.string()).slice(1)
    order, fresh = order_within(np.array([owner for owner, _ in rows], np.int64), ids)
    keys = [(owner, place(text or "")) for owner, text in rows]
    assert order.tolist() == sorted(range(len(rows)), key=keys.__getitem__)
    assert fresh.tolist() == [keys.index(keys[at]) == at for at in order]


def test_the_hash_mixes_each_byte_with_its_place():
    texts = ["", "ab", "ba", "é" * 400]
    cells = [[at * 256 + byte for at, byte in enumerate(text.encode())] for text in texts]
    sums = np.array([mix(np.array(own, np.int64)).sum() for own in cells])
    assert hash_text(pa.array(texts)).tolist() == mix(sums).view(np.int64).tolist()
