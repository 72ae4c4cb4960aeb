"""Logs of the rankers' lists, and A/B arms as one logger."""

import numpy as np
import pandas as pd
import pytest
import yaml

from ope_jobs.base.errors import InputError
from ope_jobs.config import Config, load_config
from ope_jobs.store.series import Setup
from tests.jobs import logs
from tests.jobs.logs import DAY, NOON, configure, extracted, row, value
from tests.test_docs import ROOT, blocks

SHARES = {"live": 0.6, "strict": 0.4}
LISTS = {name: {"kind": "list", "ranker": name} for name in SHARES}
MIXTURE = {"kind": "mixture", "of": [LISTS[name] | {"weight": w} for name, w in SHARES.items()]}
BASE = {
    "name": "test",
    "impressions": {"path": "shown.parquet", "propensity": "recomputed"},
    "lists": {"path": "lists.parquet"},
    "logging": {"policy": MIXTURE},
    "policies": LISTS,
    "baseline": "live",
}
SPLIT = {"policies": LISTS, "split": SHARES}


def served(n, users=None):
    """`strict` is a top part of `live`, which may repeat an item. Arms go by user."""
    rng, shown, lists = np.random.default_rng(0), [], []
    users = np.arange(n) if users is None else users
    arms = rng.choice(list(SHARES), users.max() + 1, p=list(SHARES.values()))
    for slate, user in enumerate(users):
        live = [f"i{item}" for item in rng.integers(12, size=3)]
        own, arm = {"live": live, "strict": live[: rng.integers(1, 4)]}, str(arms[user])
        lists += [{"slate_id": slate, "ranker": name, "item": items} for name, items in own.items()]
        head = {"slate_id": slate, "timestamp": NOON, "user": f"u{user}", "arm": arm}
        for position, item in enumerate(own[arm], 1):
            shown.append(head | {"position": position, "item": item, "click": rng.integers(2)})
    return pd.DataFrame(shown), pd.DataFrame(lists)


def by_position(lists):
    rows = lists.explode("item")
    return rows.assign(position=rows.groupby(level=0).cumcount() + 1).sample(frac=1, random_state=0)


def write(folder, shown, lists, **sections):
    shown.to_parquet(folder / "shown.parquet", index=False)
    lists.to_parquet(folder / "lists.parquet", index=False)
    return configure(folder, BASE | sections)


def looped_ips(shown, lists, ranker):
    total, own = 0.0, lists.set_index(["slate_id", "ranker"])["item"]
    for slate, slots in shown.groupby("slate_id"):
        equal = [name for name in SHARES if own[slate, name] == list(slots["item"])]
        total += (ranker in equal) * slots["click"].sum() / sum(SHARES[name] for name in equal)
    return total / shown["slate_id"].nunique()


def stored_lists(slate):
    named = zip(slate["rankers"], slate["lists"], strict=True)
    return {name: [slate["candidate_items"][at] for at in places] for name, places in named}


def test_lists_are_stored_in_order_and_broken_ones_are_counted(spark, home, tmp_path):
    shown, lists = served(5)
    lists["item"] = [["b", "a", "b"], ["c"]] * 5
    rows = by_position(lists).reset_index(drop=True)
    second = (rows["ranker"] == "live") & (rows["position"] == 2)
    copy, rival = (rows[second & (rows["slate_id"] == slate)] for slate in (0, 1))
    rows = pd.concat([rows[~(second & (rows["slate_id"] == 2))], copy, rival.assign(item="z")])
    rows.loc[(rows["slate_id"] == 3) & (rows["ranker"] == "strict"), "item"] = None
    counts, slates = extracted(write(tmp_path, shown, rows[rows["slate_id"] != 4]))
    assert list(slates["outcome"]) == ["used", *["conflicting_candidates"] * 2, "used", "used"]
    assert counts["duplicate_candidates"] == 1
    assert stored_lists(slates.loc["0"]) == {"live": ["b", "a", "b"], "strict": ["c"]}
    assert stored_lists(slates.loc["3"]) == {"live": ["b", "a", "b"], "strict": []}
    assert stored_lists(slates.loc["4"]) == {}


def test_an_empty_list_is_a_list_and_a_null_is_none(spark, home, tmp_path):
    shown, lists = served(2)
    _, slates = extracted(write(tmp_path, shown, lists.assign(item=[["a"], [], ["a"], None])))
    assert stored_lists(slates.loc["0"]) == {"live": ["a"], "strict": []}
    assert stored_lists(slates.loc["1"]) == {"live": ["a"]}


def test_the_manuals_way_to_drop_a_source_bars_its_items(spark, home, tmp_path):
    example = yaml.safe_load(blocks(ROOT / "docs/how-to/serving.md", "yaml")[-1])
    pool = pd.DataFrame({"item": list("ABC"), "score_live": 1.0, "source": ["a", "trending", "a"]})
    pool = pool.merge(pd.DataFrame({"slate_id": ["s1", "s2"]}), how="cross")
    columns = {"columns": example["candidates"]["columns"]}
    _, slates = extracted(
        logs.write(tmp_path, None, pool, pool=columns, policies=example["policies"])
    )
    assert list(slates.loc["s1", "candidate_0"]) == [1, -np.inf, 1]


def test_a_night_of_lists_beside_candidates_and_items(ope, tmp_path, in_workers):
    """The candidates lack i0, as they would an advert, and two slates. One ranker lacks half."""
    shown, lists = served(400)
    items = pd.DataFrame({"item": [f"i{item}" for item in range(12)], "price": np.arange(12.0)})
    items.to_parquet(tmp_path / "items.parquet")
    pool = shown[["slate_id"]].drop_duplicates()[2:].merge(items[1:], how="cross")
    pool.rename(columns={"price": "score"}).to_parquet(tmp_path / "pool.parquet")
    patchy = lists[:400:2].assign(ranker="patchy")
    others = {
        "patchy": {"kind": "list", "ranker": "patchy"},
        "typo": {"kind": "list", "ranker": "x"},
    }
    path = write(
        tmp_path,
        shown,
        by_position(pd.concat([lists, patchy], ignore_index=True)),
        candidates={"path": "pool.parquet"},
        items={"path": "items.parquet", "features": ["price"]},
        policies=LISTS | others | {"dear": {"kind": "softmax", "score": "score"}},
    )
    run = ope("run", path, "--date", DAY, "--json")
    assert run.status == 0, run.err
    for name in SHARES:
        assert value(run.json, "ips", name) == pytest.approx(looped_ips(shown, lists, name))
    verdicts = {found["policy"]: found["verdict"] for found in run.json["verdicts"]}
    assert [verdicts[name] for name in ("strict", *others)] == ["worse", *["unsupported"] * 2]
    missing = row(run.json, "checks", name="missing_scores", policy="patchy")
    assert "200 of 400 slates lack the list of ranker 'patchy'" in missing["message"]
    assert row(run.json, "checks", name="missing_scores", policy="dear")["observed"] == 2 / 400
    assert "No slate has the list of ranker 'x'" in run.out


def test_requests_that_got_an_empty_list_count_though_they_have_no_impression(ope, tmp_path):
    shown, lists = served(400)
    is_empty = (lists["ranker"] == "strict") & (lists["slate_id"] < 200)
    lists["item"] = [
        [] if empty else own for empty, own in zip(is_empty, lists["item"], strict=True)
    ]
    shown = shown[(shown["arm"] == "live") | (shown["slate_id"] >= 200)]
    path = write(tmp_path, shown.assign(half=shown["slate_id"] // 200), lists, segments=["half"])
    run = ope("run", path, "--date", DAY, "--json")
    assert run.status == 0, run.err
    logged = shown["slate_id"].unique()
    requests = (logged >= 200).sum() + (logged < 200).sum() / SHARES["live"]
    for name in SHARES:
        expected = looped_ips(shown, lists, name) * len(logged) / requests
        assert value(run.json, "ips", name) == pytest.approx(expected)
    assert run.json["counts"]["used_slates"] == len(logged)


def test_slates_that_are_none_of_the_lists_are_noted_and_block(ope, tmp_path):
    shown, lists = served(100)
    lists["item"] = [[*items, "below the fold"] for items in lists["item"]]
    path = write(tmp_path, shown, lists)
    report = ope("check", path, "--json").json
    assert [table["section"] for table in report["tables"]] == ["impressions", "lists"]
    assert report["rankers"][0] == {"name": "live", "logged": 1, "length": 4, "shown": 0}
    assert "100 of the 100 slates tried are none of the logger's lists" in report["notes"][-1]
    run = ope("run", path, "--date", DAY)
    assert run.status == 3
    assert "100 are none of the lists" in " ".join((run.out + run.err).split())


def test_arms_by_user_count_as_one_logger_with_intervals_by_user(ope, tmp_path):
    """Heavy users fill the arms unevenly, and each user always clicks or never does."""
    users = np.append(np.arange(200), np.arange(10).repeat(40))
    shown, lists = served(len(users), users)
    shown["click"] = shown["user"].str[1:].astype(int) % 2
    run = ope("run", write(tmp_path, shown, lists, logging=SPLIT), "--date", DAY, "--json")
    assert run.status == 0, run.err
    assert row(run.json, "checks", name="sample_ratio")["passed"]
    assert "carry-over" in run.out
    found = row(run.json, "estimates", policy="live", estimator="ips")
    assert found["value"] == pytest.approx(looped_ips(shown, lists, "live"))
    assert found["high"] - found["low"] > 0.9  # slates that stood alone would give 0.3


@pytest.mark.parametrize(
    ("split", "change", "says"),
    [
        ({"live": 0.8, "strict": 0.2}, lambda lists, arm: lists, "for a planned 80.0%"),
        (
            SHARES,
            lambda lists, arm: lists[lists["ranker"] == arm],
            "lack the list of ranker 'live'",
        ),
    ],
    ids=["wrong shares", "each arm logs only its own"],
)
def test_a_split_that_cannot_give_propensities_blocks(ope, tmp_path, split, change, says):
    shown, lists = served(300)
    lists = change(lists, lists["slate_id"].map(shown.groupby("slate_id")["arm"].first()))
    run = ope("run", write(tmp_path, shown, lists, logging=SPLIT | {"split": split}), "--date", DAY)
    assert run.status == 3
    assert says in " ".join((run.out + run.err).split())


def test_a_plan_from_arms_of_lists_prints_a_config_of_lists(ope, tmp_path):
    path = write(tmp_path, *served(400), logging=SPLIT)
    run = ope("plan", path, "--date", DAY, "--budget", 0.05, "--json")
    assert run.status == 0, run.err
    block = yaml.safe_load(row(run.json, "designs", name="shuffle the top")["config"])
    parts = Config.model_validate(BASE | block).logging.policy.of
    assert [part.ranker for part in parts] == ["live", "live_shuffled"]
    assert "'live_shuffled'" in run.json["notes"][-1]


@pytest.mark.parametrize(
    "edit",
    [
        {"logging": SPLIT | {"split": {"live": 0.5, "strict": 0.5}}},
        {"lists": {"path": "lists.parquet", "filter": "position < 3"}},
        {"logging": {"policies": LISTS, "arm": list(SHARES)}},
    ],
)
def test_nights_do_not_pool_across_an_edit_of_the_split_or_the_lists(edit):
    before = BASE | {"logging": SPLIT}
    old, new = (Setup.of(Config.model_validate(own)).log for own in (before, before | edit))
    assert not old.pools_with(new)


@pytest.mark.parametrize(
    ("sections", "says"),
    [
        ({"lists": None}, "kind list needs `lists"),
        ({"policies": {"live": {"kind": "list"}}}, "needs `ranker`"),
        ({"policies": {"live": {"kind": "greedy", "score": "s"}}}, "`lists` has no column 's'"),
        ({"logging": {"policy": {"kind": "interleave", "of": [LISTS["live"]]}}}, "two lists"),
        ({"logging": {"policy": MIXTURE | {"kind": "interleave"}}}, "its coin is fair"),
        ({"logging": SPLIT | {"split": {"live": 1}}}, "exactly the arms"),
        (
            {"logging": SPLIT, "impressions": {"path": "a", "propensity": "conditional"}},
            "needs `propensity: recomputed`",
        ),
    ],
)
def test_configs_that_cannot_work_are_refused(tmp_path, sections, says):
    with pytest.raises(InputError, match=says):
        load_config(configure(tmp_path, BASE | sections))
