"""Every unit of reward is credited or accounted for, and a misread log leaves a trace."""

import json

import numpy as np
import pandas as pd
import pytest

from ope_jobs.base.errors import InputError
from ope_jobs.config import load_config
from ope_jobs.night.extract.step import extract
from tests.jobs.logs import DAY, NOON, base_log, configure, doubts, extracted, lists, write

pytestmark = pytest.mark.usefixtures("spark", "home")
METRICS = {"clicks": {"reward": "click"}, "revenue": {"reward": "revenue"}}


def at(minutes):
    return NOON + pd.Timedelta(minutes=minutes)


def ledger(path):
    return extract(load_config(path), DAY).info["summary"]["rewards"]


def many(n):
    """Slates that show A, B and C."""
    ids = np.repeat([f"s{index}" for index in range(n)], 3)
    slots = {"position": [1, 2, 3] * n, "item": [*"ABC"] * n, "propensity": [1 / 3, 0.5, 1] * n}
    return pd.DataFrame({"slate_id": ids, "timestamp": NOON, **slots})


def test_several_tables_pay_within_their_own_windows_and_each_event_once(tmp_path):
    events = pd.DataFrame(
        [
            ("s1", "A", at(1), 1, 0.0, "e1"),
            ("s1", "A", at(2), 0, 10.0, "e2"),  # a purchase, which is no click
            ("s1", "A", at(45), 0, 10.0, "e2"),  # the same one again, after the window
            ("s1", "A", at(2), 0, 10.0, "e3"),  # another just like it
            ("s1", "B", at(2), 0, 0.0, None),
            ("s2", "B", at(40), 1, 7.0, None),
            ("unusable", "B", at(1), 1, 3.0, None),
        ],
        columns=["slate_id", "item", "timestamp", "click", "revenue", "message"],
    )
    orders = [("s2", ["A", "A", "B", "C"], 100), ("s2", [], 50), ("s1", [], 0), ("gone", ["A"], -9)]
    lines = (
        json.dumps({"slate_id": slate, "timestamp": str(at(3000)), "item": items, "paid": paid})
        for slate, items, paid in orders
    )
    (tmp_path / "orders.json").write_text("".join(lines))
    shown = pd.concat([base_log(), base_log()[:2].assign(slate_id="unusable", propensity=0.0)])
    write(tmp_path, shown.drop(columns="click"), tables={"clicks": events}, metrics=METRICS)
    purchases = {"click": {"sql": "0"}, "revenue": "paid"}
    path = configure(
        tmp_path,
        clicks=[
            {"path": "clicks.parquet", "columns": {"event_id": "message"}},
            {"path": "orders.json", "window": "3d", "columns": purchases},
        ],
    )
    counts, slates = extracted(path)
    assert lists(slates, "reward_0", "reward_1") == [
        [[1, 0], [0, 0], [0, 1]],
        [[20, 0], [25, 50], [0, 3]],
    ]
    fates = {"attributed": 1, "late": 1, "rejected": 1, "non": 9}
    assert {fate: counts[f"{fate}_clicks"] for fate in fates} == fates
    assert counts["clicks"] == sum(fates.values())
    lost = {"repeat": 10, "late": 7, "no_slot": 75, "rejected": 3}
    assert ledger(path)["revenue"] == {"read": 190, "credited": 95, **lost}
    finding = doubts(path)["uncredited_reward[revenue]"]
    assert finding.observed == pytest.approx(82 / 180)
    assert "190 was read and 95 credited" in finding.message


def test_a_click_with_no_slate_goes_to_the_users_latest_impression(tmp_path):
    views = [("old", "u", -20, "home"), ("new", "u", 0, "home"), ("next", "u", 10, "home")]
    views += [("other", "v", 0, "home"), ("search", "v", 5, "search")]
    shown = pd.concat(
        base_log()[:2].assign(slate_id=name, user=user, timestamp=at(minutes), page=page)
        for name, user, minutes, page in views
    )
    clicks = pd.DataFrame(
        [
            ("u", "A", at(9.5), "e1", None),
            ("u", "A", at(11), "e1", None),  # delivered again, after the next impression
            ("u", "B", at(-20.5), "e2", None),  # within the skew
            ("u", "B", at(15), "e3", "new"),
            ("v", "A", at(6), "e4", None),  # on the slate that the filter removes
            ("w", "A", at(1), "e5", None),
            (None, "A", at(1), "e6", None),
        ],
        columns=["user", "item", "timestamp", "id", "slate_id"],
    )
    sections = {"log": {"filter": "page = 'home'"}, "clicks": {"columns": {"event_id": "id"}}}
    path = write(tmp_path, shown.assign(sample_weight=2), tables={"clicks": clicks}, **sections)
    counts, slates = extracted(path)
    assert "sampled_clicks_by_user" in doubts(path)
    assert dict(slates["reward_0"].map(list)) == {
        "old": [0, 1],
        "new": [1, 1],
        "next": [0, 0],
        "other": [0, 0],
    }
    assert [counts[f"{fate}_clicks"] for fate in ("repeat", "rejected", "orphan")] == [1, 1, 2]


def test_a_total_beside_a_slates_items_counts_once(tmp_path):
    shown = base_log().groupby(["slate_id", "timestamp"], as_index=False).agg(list)
    shown = shown.assign(click=[[1, 0], [0, 0]], revenue=[30.0, 8.0])
    path = write(tmp_path, shown, metrics=METRICS)
    assert lists(extracted(path)[1], "reward_1") == [[[30, 0], [4, 4]]]
    assert list(doubts(path)) == ["slate_total[revenue]"]


def test_filtered_and_unsampled_slates_explain_their_clicks_but_no_others(tmp_path):
    shown = many(800).assign(keep_probability=0.25, page=np.repeat(["home", "search"], 1200))
    clicks = shown[shown["position"] == 1][["slate_id", "item", "timestamp"]].assign(revenue=2.0)
    kept = shown[(shown["page"] == "search") | (shown.index // 3 % 4 == 0)]
    sections = {"log": {"filter": "page = 'home'"}, "metrics": METRICS}
    path = write(tmp_path, kept, tables={"clicks": clicks}, **sections)
    assert doubts(path) == {}
    sums = {"read": 1600, "credited": 200, "no_slate": 600, "excluded": 800}
    assert ledger(path)["revenue"] == sums
    strays = clicks[:200].assign(slate_id=lambda rows: "x" + rows["slate_id"])
    pd.concat([clicks, strays]).to_parquet(tmp_path / "clicks.parquet")
    found = doubts(path)
    assert list(found) == ["unmatched_clicks_warning", "uncredited_reward[revenue]"]
    assert [finding.observed for finding in found.values()] == pytest.approx([200 / 600] * 2)


def test_in_one_table_of_events_a_click_does_not_vouch_for_its_own_slate(tmp_path):
    views = base_log().drop(columns="click").assign(event="view")
    clicks = views[:2].assign(event="click", slate_id=["s1", "gone"])
    source = {"path": "impressions.parquet", "filter": "event = 'click'"}
    events = pd.concat([views, clicks]).assign(user=[{"id": 1}] * 6)  # which clicks do not need
    write(tmp_path, events, log={"filter": "event = 'view'", "columns": {"user": "user.id"}})
    counts, _ = extracted(configure(tmp_path, clicks=source))
    assert (counts["attributed_clicks"], counts["orphan_clicks"]) == (1, 1)


def test_positions_that_are_off_by_one_block_the_night(tmp_path):
    shown = many(20)
    clicks = shown[["slate_id", "timestamp", "position"]]
    for name, shift in (("up", 1), ("down", -1), ("said", -1)):
        clicks.assign(position=clicks["position"] + shift).to_parquet(tmp_path / f"{name}.parquet")
    sources = [{"path": "up.parquet"}, {"path": "down.parquet"}]
    found = doubts(
        write(tmp_path, shown, clicks=[*sources, {"path": "said.parquet", "first_position": 0}])
    )
    blocks = {name: f.message for name, f in found.items() if f.consequence == "block"}
    assert list(blocks) == ["click_positions[clicks.0]", "click_positions[clicks.1]"]
    assert [message[-14:] for message in blocks.values()] == ["probably to 2.", "probably to 0."]
    assert not [name for name in found if "clicks.2" in name]


def test_small_faults_are_found_by_where_they_gather(tmp_path):
    shown = many(400)
    clicks = shown[["slate_id", "timestamp", "position"]].assign(revenue=1.0)
    again = clicks[:60].assign(timestamp=NOON + pd.Timedelta("5s"))
    files = {
        "dt=2026-03-02/sound": pd.concat([clicks, again, clicks[:8].assign(position=4)]),
        "dt=2026-03-02/odd": clicks[:6].assign(slate_id="S1"),
        "dt=2026-03-02/stale": clicks[:30].assign(timestamp=NOON - pd.Timedelta("2D")),
        "dt=2026-03-05/late": clicks[:40],
        "dt=2026-03-05/timely": clicks.assign(timestamp=NOON + pd.Timedelta("3D")),
    }
    for name, rows in files.items():
        (tmp_path / "clicks" / name).parent.mkdir(parents=True, exist_ok=True)
        rows.to_parquet(tmp_path / "clicks" / f"{name}.parquet")
    likes = shown[shown["item"] == "B"][["slate_id", "timestamp", "item"]]
    sources = [{"path": "clicks"}, {"path": "likes.parquet"}]
    likes.to_parquet(tmp_path / "likes.parquet")
    path = write(tmp_path, shown, clicks=sources, metrics=METRICS)
    says = {
        "redelivered_reward[revenue]": "4.8% of reward",
        "orphans_at_one_position[clicks.0]": "8 of the 8 rows of `clicks.0` at position 4",
        "unclicked_top_slot[clicks.1]": "though 400 are on the others",
        "orphans_in_one_file": "6 of the 6 rows in",
        "late_partitions[clicks.0]": "About 40 rows of this night",
    }
    found = doubts(path)
    assert list(found) == list(says)
    assert all(words in found[name].message for name, words in says.items())
    assert "About 30 rows in this day's partition" in found["late_partitions[clicks.0]"].message
    path = configure(tmp_path, log={"margin": "3d"})
    assert "late_partitions[clicks.0]" not in doubts(path)


def test_sql_that_fails_on_a_row_is_an_error_of_the_input(tmp_path):
    columns = {"item": {"sql": "split(item, '-')[1]"}}
    with pytest.raises(InputError, match=r"INVALID_ARRAY_INDEX.*get\(\)"):
        extracted(write(tmp_path, log={"columns": columns}))
