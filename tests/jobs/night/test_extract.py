"""Raw logs of every shape become the same slates, and every row is accounted for."""

import json
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from ope_jobs.base import limits
from ope_jobs.base.arrow import hash_text
from ope_jobs.base.errors import InputError
from tests.jobs.logs import (
    NOON,
    base_log,
    catalogue,
    configure,
    extracted,
    lists,
    softmax_log,
    write,
    write_softmax,
)

pytestmark = pytest.mark.usefixtures("spark", "home")
CLICK_FATES = ("attributed", "repeat", "late", "early", "orphan", "non", "rejected", "malformed")


def assert_every_row_is_counted(counts):
    fates = ("used", "duplicate", "rejected", "malformed")
    assert counts["impressions"] == sum(counts[f"{fate}_impressions"] for fate in fates)
    assert counts["clicks"] == sum(counts[f"{fate}_clicks"] for fate in CLICK_FATES)


def test_each_click_is_credited_or_counted(tmp_path, home):
    def click(slate, item, minutes, revenue=0.0, position=None):
        return slate, item, position, NOON + pd.Timedelta(minutes=minutes), revenue

    clicks = pd.DataFrame(
        [
            click("s1", "A", 1, 10.0),
            click("s1", "A", 1, 10.0),  # delivered twice
            click("s1", "A", 30, 5.0),  # bought again, at the very end of the window
            click("s1", "B", 31, 99.0),
            click("s2", None, -0.5, 7.0, position=2),  # within the clock skew
            click("s2", "B", -5),
            click("s2", "C", 1),  # not shown
            click("s2", "A", 1, position=1),  # shown, but not there
            click("gone", "A", 1),
            click(None, "A", 1),
            click("gone", "A", 13 * 60),  # tomorrow's orphan
        ],
        columns=["slate_id", "item", "position", "timestamp", "revenue"],
    )
    metrics = {"clicks": {"reward": "click"}, "revenue": {"reward": "revenue"}}
    counts, slates = extracted(write(tmp_path, tables={"clicks": clicks}, metrics=metrics))
    assert lists(slates, "reward_0", "reward_1") == [[[1, 0], [0, 1]], [[15, 0], [0, 7]]]
    assert [counts[f"{fate}_clicks"] for fate in CLICK_FATES] == [2, 2, 1, 1, 4, 0, 0, 0]
    assert_every_row_is_counted(counts)
    kept = pd.read_parquet(next(home.glob("store/test/*/slates-*/rejected")))
    assert kept[kept["reason"] == "late_clicks"][["slate_id", "item"]].values.tolist() == [
        ["s1", "B"]
    ]
    assert len(kept) == 8


def test_a_local_day_follows_daylight_saving_and_keeps_its_late_night_slates(tmp_path):
    starts = {  # 8 March has 23 hours in New York: from 05:00 to 04:00 UTC
        "before": "2026-03-08 04:59:59",
        "first": "2026-03-08 05:00",
        "last": "2026-03-09 03:59:59",
        "after": "2026-03-09 04:00",
    }
    shown = pd.concat(
        base_log()[:2].assign(
            slate_id=name, timestamp=pd.date_range(at, periods=2, freq="min", tz="UTC")
        )
        for name, at in starts.items()
    )
    clicks = shown[["slate_id", "item"]].assign(timestamp=shown["timestamp"] + pd.Timedelta("9min"))
    path = write(tmp_path, shown, tables={"clicks": clicks}, timezone="America/New_York")
    counts, slates = extracted(path, date(2026, 3, 8))
    assert dict(slates["reward_0"].map(sum)) == {"first": 2, "last": 2}
    assert (counts["clicks"], counts["orphan_clicks"]) == (4, 0)


def test_each_fault_of_a_slate_is_counted_under_its_reason(tmp_path):
    good = base_log()[:2]
    faults = {
        "used": pd.concat([good, good.assign(timestamp=NOON + pd.Timedelta("1s"))]),
        "slates_with_gaps": good.assign(position=[1, 3]),
        "conflicting_slates": pd.concat([good, good.assign(item=["A", "C"])]),
        "unusable_propensities": good.assign(propensity=[0.5, np.nan]),
        "shown_not_in_candidates": good.assign(item=["A", "Z"]),
        "slates_without_candidates": good,
        "conflicting_candidates": good,
        "bad_weight_slates": good.assign(keep_probability=0.0),
        "malformed_slates": good.assign(item=["A", None]),
        "oversized_slates": good.iloc[[0] * (limits.ROWS_PER_SLATE + 5)],
    }
    shown = pd.concat(rows.assign(slate_id=name) for name, rows in faults.items())
    pools = [catalogue().assign(slate_id=name) for name in faults if "without" not in name]
    pools += [pools[0], catalogue().assign(slate_id="conflicting_candidates", score=9.0)]
    counts, slates = extracted(write(tmp_path, shown, pd.concat(pools)))
    assert dict(slates["outcome"]) == {name: name for name in faults}
    assert all(counts[name] == 1 for name in faults if name != "used")
    assert (counts["slates"], counts["impressions"]) == (len(faults), len(shown))
    assert_every_row_is_counted(counts)


def test_ids_join_across_types_and_stay_distinct(tmp_path):
    big = 1234567890123456789
    shown = base_log().assign(slate_id=np.int32([-1, -1, 7, 7]), item=[7, big, big + 1, 10])
    items = ["10", str(big + 1), "007", "7", str(big)]
    lines = [f"{slate},{item},0" for slate in ("-1", "7", "007") for item in items]
    path = write(tmp_path, shown, pool={"path": "pool.csv"})
    (tmp_path / "pool.csv").write_text("\n".join(["slate_id,item,score", *lines]))
    _, slates = extracted(path)
    in_order = ["7", "10", str(big), str(big + 1), "007"]
    assert lists(slates, "candidate_items", "shown") == [[in_order] * 2, [[0, 2], [3, 1]]]


def test_hashes_never_change():
    texts = pa.array(["x", "u1", "", "1u", "é"]).slice(1)
    assert hash_text(texts).tolist() == [
        -2282457772446902277,
        -2152535657050944081,
        6691505786956467807,
        5823785994428411624,
    ]


def test_a_row_for_each_slate_with_nested_lists_and_side_tables(tmp_path):
    def event(name, user, items):
        slots = [
            {"sku": item, "p": p, "hit": item == "A"}
            for item, p in zip(items, (0.25, 0.5), strict=False)
        ]
        pool = [{"sku": sku, "score": index} for index, sku in enumerate("CBA")]
        head = {"id": name, "at": NOON.isoformat(), "who": {"id": user}}
        return json.dumps({"request": head, "slots": slots, "pool": pool})

    events = [event("s1", 1, "AB"), event("s2", 2, "C"), event("none", 1, "")]
    (tmp_path / "log.jsonl").write_text("\n".join(events))
    columns = {"slate_id": "request.id", "timestamp": "request.at", "user": "request.who.id"}
    columns |= {"item": "slots.sku", "propensity": "slots.p", "click": "slots.hit"}
    tables = {
        "items": pd.DataFrame({"item": ["A", "B", "B"], "brand": ["x", "y", "y"]}),
        "users": pd.DataFrame({"user": [1], "age": [30]}),
    }
    path = write(
        tmp_path,
        tables=tables,
        log={"path": "log.jsonl", "columns": columns},
        pool={"path": None, "columns": {"item": "pool.sku", "score": "pool.score"}},
        items={"features": ["brand"]},
        users={"features": ["age"]},
    )
    counts, slates = extracted(path)
    assert (counts["slates"], counts["empty_slates"]) == (2, 1)
    slates = slates.loc[["s1", "s2"]]
    assert lists(slates, "shown", "reward_0") == [[[0, 1], [2]], [[1, 0], [0]]]
    assert lists(slates[:1].fillna(0), "candidate_1") == [[[2, 1, 0]]]
    assert list(slates["candidate_0"]["s1"][:2]) == ["x", "y"]
    assert slates["context_0"].fillna(-1).tolist() == [30, -1]


def test_partitions_filters_and_catalog_tables_select_the_same_rows(tmp_path, spark):
    other = base_log().assign(slate_id=["x", "x", "y", "y"], surface="search")
    rows = pd.concat([base_log().assign(surface="home"), other]).assign(dt="2026-03-02")
    rows.to_parquet(tmp_path / "log", partition_cols=["dt", "surface"])
    spark.createDataFrame(rows).write.partitionBy("dt").saveAsTable("shown", mode="overwrite")
    (tmp_path / "log/dt=2026-03-05").mkdir()
    (tmp_path / "log/dt=2026-03-05/bad.parquet").write_text("never opened")
    path = write(tmp_path, log={"path": "log", "filter": "surface = 'home'"})
    assert list(extracted(path)[1].index) == ["s1", "s2"]
    path = configure(tmp_path, log={"path": None, "table": "shown"})
    assert list(extracted(path)[1].index) == ["s1", "s2"]
    with pytest.raises(InputError, match="Did you mean 'shown'"):
        extracted(configure(tmp_path, log={"table": "shwn"}))


def ccb(*slots, **fields):
    outcomes = [{"_label_cost": cost, "_a": [a], "_p": [p]} for a, p, cost in slots]
    actions = [{"doc": {"id": name, "fit": fit}} for name, fit in (("z", 1), ("y", 2), ("x", 3))]
    context = {"user": [{"age": 30}], "_multi": actions, "_slots": [{}, {"_inc": [0, 2]}]}
    return json.dumps({"c": context, "_outcomes": outcomes, **fields})


def test_vowpal_wabbit_events_are_read_as_they_are(tmp_path):
    slots = (1, 0.5, -2.0), (0, 0.25, 0.0)
    events = [ccb(*slots, pdrop=0.9), ccb(*slots), ccb(*slots), ccb(*slots, _skipLearn=True)]
    events[0] = events[0].replace('"age"', '"spend": NaN, "age"')  # as Python's json writes it
    (tmp_path / "log.DSJSON").write_text("\n".join(events))
    path = write(
        tmp_path,
        log={"path": "log.DSJSON", "context": ["user.0.age"], "columns": {"item": "doc.id"}},
        pool={"path": None, "columns": {"score": "doc.fit"}},
        metrics={"reward": {"reward": "reward"}},
    )
    counts, slates = extracted(path)
    assert (counts["slates"], counts["skipped_events"]) == (3, 1)
    slates = slates[slates["outcome"] == "used"]
    assert sorted(slates["weight"]) == pytest.approx([1, 1, 10])
    assert slates["context_0"].tolist() == [30] * 3
    columns = lists(slates[:1], "items", "propensities", "reward_0", "candidate_0", "barred")
    assert columns == [[["y", "z"]], [[0.5, 0.25]], [[2, 0]], [[3, 2, 1]], [[0, 2, 0]]]
    (tmp_path / "log.DSJSON").write_text(ccb(*slots, _label_cost=-1))
    with pytest.raises(InputError, match="slates mode"):
        extracted(path)


@pytest.mark.parametrize(
    ("change", "sections", "says"),
    [
        ({"position": [0, 1, 0, 1]}, {}, "first_position` is 1.*probably 0"),
        ({}, {"log": {"first_position": 0}}, "first_position` is 0.*probably 1"),
        ({"timestamp": NOON + pd.Timedelta("3D")}, {}, "nearest day with rows is 2026-03-05"),
        ({"arm": "control"}, {"logging": {"arm": "contrl"}}, "Did you mean 'control'"),
        ({"click": ["1", "0", "often", "1"]}, {}, "1 of 4 rows.*column 'click'.*'often'"),
        ({}, {"metrics": {"top": {"position_weights": [1]}}}, "up to 2 slots"),
    ],
)
def test_a_night_that_was_misread_is_refused(tmp_path, change, sections, says):
    with pytest.raises(InputError, match=says):
        extracted(write(tmp_path, base_log().assign(**change), **sections))


@settings(
    max_examples=3,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(seed=st.integers(0, 1000), files=st.integers(1, 4), copies=st.floats(0.1, 2))
def test_row_order_partitioning_and_duplication_change_nothing(
    tmp_path_factory, seed, files, copies
):
    shown, listed = softmax_log(40, seed)
    clicks = shown[shown["click"] == 1][["slate_id", "item", "timestamp"]]
    folder = tmp_path_factory.mktemp("shuffled")
    write_softmax(folder, shown, listed, tables={"clicks": clicks})
    for name, table in {"impressions": shown, "candidates": listed, "clicks": clicks}.items():
        again = table.sample(frac=copies, replace=True, random_state=seed)
        rows = pd.concat([table, again]).sample(frac=1, random_state=seed)
        (folder / name).mkdir()
        for part in range(files):
            rows[part::files].to_parquet(folder / name / f"{part}.parquet", index=False)
        path = configure(folder, **{name: {"path": name}})
    counts, slates = extracted(path)
    expected = shown.groupby("slate_id").agg(list)
    assert lists(slates, "items", "propensities", "reward_0") == lists(
        expected, "item", "propensity", "click"
    )
    pools = listed.sort_values("item").groupby("slate_id").agg(list)
    assert lists(slates, "candidate_items", "candidate_2") == lists(pools, "item", "new")
    assert counts["duplicate_impressions"] == round(copies * len(shown))
    assert_every_row_is_counted(counts)


def test_json_may_spell_nan_and_infinity_as_python_does(tmp_path):
    head = {"slate_id": "s", "timestamp": "2026-03-02T12:00:00Z", "item": ["A"], "click": [True]}
    pool = {"pool": ["A", "B", "C"], "score": [0.5, -np.inf, np.nan], "propensity": [0.5]}
    rows = [head | pool | {"slate_id": name, "x": x} for name, x in (("NaN", np.nan), ("b", 2))]
    (tmp_path / "log.json").write_text("\n".join(map(json.dumps, rows)))
    inline = {"path": None, "columns": {"item": "pool"}}
    _, slates = extracted(write(tmp_path, log={"path": "log.json", "context": ["x"]}, pool=inline))
    assert list(slates.index) == ["NaN", "b"]
    np.testing.assert_equal(slates["context_0"].to_numpy(), [np.nan, 2])
    np.testing.assert_equal(slates["candidate_0"].iloc[0], [0.5, -np.inf, np.nan])
