"""Arrow reads what Spark would, or gives way to it."""

import logging
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ope_jobs.config import Config
from ope_jobs.config.sources import Source
from ope_jobs.read.direct import direct_splits
from ope_jobs.read.failures import ShortcutError
from ope_jobs.read.listing import Days
from ope_jobs.read.parts import open_parts
from ope_jobs.read.select import Want, select
from ope_jobs.read.values import FIRST_TIME
from ope_jobs.spark.versions import to_arrow
from tests.jobs.logs import base_log, configure, extracted, lists, write

NOON = datetime(2026, 3, 2, 12, tzinfo=UTC)
TEXTS = ["a", " b ", "", " ", "7.0", " 7.00", "1.0E7", "1.5e+20", "9.1E17", "v1.2", "é\t", "007"]
TEXTS += ["\\N", " NULL", "None", "nan", "-", "a b", "7.0\n", "\t7.0"]
FLOATS = [0.1, -0.0, -7.0, 2.0**54, np.nan, np.inf]
IDS = [pa.array(TEXTS), pa.array(TEXTS).dictionary_encode(), pa.array(TEXTS, pa.large_string())]
IDS += [pa.array([-1, 2**62])]
WHOLE = [pa.array([1, 255], pa.uint8()), pa.array([3, 2**31, -(2**31), 2**60 + 1])]
NUMBERS = [pa.array(FLOATS), pa.array(FLOATS, pa.float32()), pa.array([True, False]), *WHOLE]
INSTANTS = [NOON, NOON.replace(year=1970), NOON.replace(year=2250)]
TIMES = [pa.array(INSTANTS, pa.timestamp(u, zone)) for u in ("ms", "ns") for zone in (None, "CET")]
WANTS = {
    "slate_id": (Want("slate_id", "id"), IDS),
    "timestamp": (Want("timestamp", "time"), TIMES),
    "position": (Want("position", "position"), WHOLE),
    "user": (Want("user", "id", nullable=True), IDS),
    "arm": (Want("arm", "text", default="all"), IDS),
    "score": (Want("score", "score"), NUMBERS),
    "x": (Want("x", "number"), NUMBERS),
    "absent": (Want("absent", "text", required=False, default="none"), None),
}


def opened(spark, path, **settings):
    source = Source(path=str(path), **settings)
    (part,) = open_parts(spark, Config.model_construct(), "log", source, Days())
    return replace(part, since=FIRST_TIME)


@pytest.mark.parametrize("turn", range(4))
def test_arrow_reads_each_row_as_spark_does_or_not_at_all(spark, tmp_path, turn):
    """Each column has another type in each turn. A row differs from the first in one cell."""
    types = {name: pools for name, (_, pools) in WANTS.items() if pools}
    pools = {name: own[(turn + at) % len(own)] for at, (name, own) in enumerate(types.items())}
    odd = [(name, at) for name, pool in pools.items() for at in (*range(len(pool)), None)]
    columns = {
        name: pool.take([at if own == name else 0 for own, at in odd])
        for name, pool in pools.items()
    }
    options = {"row_group_size": 1, "use_deprecated_int96_timestamps": turn == 2}
    pq.write_table(pa.table(columns), tmp_path / "log.parquet", **options)
    part, wants = opened(spark, tmp_path), {name: want for name, (want, _) in WANTS.items()}
    (split,) = direct_splits(part, wants)
    declined = 0
    for at, expected in enumerate(to_arrow(select(part, wants)).to_pylist()):
        try:
            (batch,) = replace(split, index=at, of=len(odd)).batches(0, 2**62)
            assert repr(batch.to_pylist()) == repr([expected])
        except ShortcutError:
            declined += 1
    assert 10 < declined < len(odd) - 20


def test_columns_that_need_converting_are_left_to_spark(spark, tmp_path):
    columns = {"float": [7.0], "text": ["1"], "list": [[1.0]], "local": [NOON.replace(tzinfo=None)]}
    columns |= {"uuid": pa.array([b"0123456789abcdef"], pa.uuid()), "head": [{"text": "a"}]}
    (tmp_path / "city=Bonn").mkdir()
    pq.write_table(pa.table(columns), tmp_path / "city=Bonn/log.parquet")
    part = opened(spark, tmp_path, time_zone="Asia/Tokyo")
    assert direct_splits(part, {"wanted": Want("text", "id")})
    kinds = {"float": "id", "text": "number", "list": "score", "local": "time", "uuid": "id"}
    for name, kind in (kinds | {"head.text": "id", "city": "text"}).items():
        assert not direct_splits(part, {"wanted": Want(name, kind)}), name


def test_a_night_that_arrow_cannot_read_is_read_by_spark(spark, home, tmp_path, caplog):
    with caplog.at_level(logging.INFO):
        _, slates = extracted(write(tmp_path, base_log().assign(user=["u", "u", "7.0", "7.0"])))
    assert list(slates["user"]) == ["u", "7"]
    assert "starting again without shortcuts: column 'user'" in caplog.text


def test_the_impressions_filter_also_holds_for_the_candidates_in_their_rows(spark, home, tmp_path):
    head = {"slate_id": "s", "timestamp": NOON, "item": ["A"], "propensity": [0.5], "click": [1]}
    rows = [
        head | {"stage": "served", "pool": ["A", "B"], "score": [0.0, 1.0]},
        head | {"stage": "draft", "pool": ["C"], "score": [9.0]},
    ]
    pool = {"path": None, "columns": {"item": "pool"}}
    path = write(tmp_path, pd.DataFrame(rows), log={"filter": "stage = 'served'"}, pool=pool)
    assert lists(extracted(path)[1], "candidate_items") == [[["A", "B"]]]


def test_scattered_rows_make_the_same_slates_as_tidy_ones(spark, home, tmp_path):
    shown = pd.concat([base_log()] * 9).assign(slate_id=np.arange(36) // 2)
    path = write(tmp_path, shown)
    counts, tidy = extracted(path)
    (tmp_path / "parts").mkdir()
    for at, rows in shown.sample(frac=1, random_state=0).groupby(np.arange(len(shown)) % 5):
        rows.to_parquet(tmp_path / f"parts/{at}.parquet")
    spark_itself = {"shortcuts": False}
    configure(
        tmp_path, impressions={"path": "parts", "propensity": "conditional"}, spark=spark_itself
    )
    again, scattered = extracted(path)
    assert again == counts
    pd.testing.assert_frame_equal(scattered.drop(columns="traces"), tidy.drop(columns="traces"))
