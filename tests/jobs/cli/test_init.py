"""`ope init`, `ope check` and `ope schema`."""

import json
import re

import jsonschema
import numpy as np
import pytest
import yaml

from ope_jobs.cli.init.roles import context, joined_roles, log_roles
from ope_jobs.cli.init.survey import Survey
from ope_jobs.config import load_config
from tests.jobs.logs import base_log, softmax_log, write


def test_a_draft_from_a_log_passes_the_check_and_the_schema(ope, tmp_path):
    shown, listed = softmax_log(30)
    shown = shown.assign(position=shown["position"] - 1)
    theirs = {"slate_id": "Request ID", "item": "sku", "position": "rank", "propensity": "prob"}
    clicks = shown[shown["click"] == 1][["slate_id", "item", "timestamp"]].assign(revenue=2.5)
    shown.drop(columns="click").rename(columns=theirs).to_csv(tmp_path / "shown.csv", index=False)
    clicks.to_parquet(tmp_path / "clicks.parquet", index=False)
    listed.rename(columns={"new": "score: v2"}).to_parquet(tmp_path / "candidates.parquet")

    path = tmp_path / "ope.yaml"
    assert ope("init", tmp_path / "shown.csv", "--out", path).status == 0
    config = load_config(path)
    assert config.impressions.columns == theirs
    assert (config.impressions.first_position, config.context) == (0, ["x", "device"])
    assert (list(config.policies), config.rewards) == (["score: v2", "flat"], ["click", "revenue"])
    report = ope("check", path, "--json").json
    assert (report["status"], report["day"]) == ("ok", "2026-03-02")
    assert ope("init", tmp_path / "shown.csv", "--out", path).status == 2

    schema, drafted = ope("schema").json, yaml.safe_load(path.read_text())
    jsonschema.validate(drafted, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(drafted | {"polices": {}}, schema)


@pytest.mark.parametrize(
    ("change", "sections", "says"),
    [
        ({}, {"policies": {"new": {"kind": "softmax", "score": "scor"}}}, "Did you mean 'score'"),
        ({"position": [0, 1, 0, 1]}, {}, "first_position"),
        ({"timestamp": "yesterday"}, {}, "time_format"),
        ({}, {"log": {"filter": "surfac = 1"}}, "`impressions.filter`"),
        ({}, {"q_model": {"class": "sklearn.linear_model.Rige"}}, "linear_model.Ridge"),
    ],
)
def test_check_finds_what_would_stop_a_run(ope, tmp_path, home, change, sections, says):
    run = ope("check", write(tmp_path, base_log().assign(**change), **sections))
    assert run.status == 2
    assert says in run.err
    assert not (home / "store").exists()


def test_a_draft_from_nested_events_keeps_lists_out_of_the_context(ope, tmp_path):
    results = [{"videoId": "A", "slot": 0, "chance": 0.5}]
    event = {"requestId": "r", "eventTime": 1772452800000, "country": "DE", "results": results}
    (tmp_path / "recs.json").write_text(json.dumps(event))
    (tmp_path / "clicks.csv").write_text("requestId,videoId,when\nr,A,1772452801000\n")
    (tmp_path / "scored.csv").write_text("requestId,videoId,score\nr,A,1\n")
    text = ope("init", tmp_path / "recs.json").out
    draft = yaml.safe_load(text)
    assert draft["impressions"]["columns"]["timestamp"] == "eventTime"
    assert draft["impressions"]["context"] == ["country"]
    assert draft["candidates"]["path"].endswith("scored.csv")
    assert re.findall(r"no column looks like the (\w+)", text) == ["propensity", "timestamp"]


def survey(rows):
    return Survey("log", rows.astype(str).reset_index(drop=True), {}, list(rows), list(rows))


@pytest.fixture(scope="module")
def slots():
    """With a price for each item, and an id for each row."""
    shown = softmax_log(150)[0].sample(frac=1, random_state=0)
    return shown.assign(price=shown["item"].str[1:].astype(int) * 3, event_id=range(len(shown)))


@pytest.mark.parametrize("name", ["id", "RECOMMENDATION_ID", "srch_id", "token"])
def test_the_slate_id_and_the_context_are_found_by_the_rows(slots, name):
    log = survey(slots.rename(columns={"slate_id": name}))
    roles = log_roles(log, [])
    assert (roles["slate_id"], context(log, roles)) == ([name], ["x", "device"])


def test_ids_of_two_columns_and_unnamed_items_are_found_by_the_rows(slots):
    number = slots["slate_id"].str[3:].astype(int)
    pages = slots.drop(columns=["slate_id", "user", "price"])
    log = survey(pages.assign(page=number // 2, row=number % 2))
    assert log_roles(log, [])["slate_id"] == ["page", "row"]
    log = survey(slots.rename(columns={"item": "prop_id", "position": "n", "slate_id": "token"}))
    roles = log_roles(survey(log.rows.rename(columns={"n": "pos"})), [])
    assert (roles["slate_id"], roles["item"]) == (["token"], ["prop_id"])
    assert log_roles(survey(slots.rename(columns={"position": "n"})), [])["position"] == ["n"]
    clicks = survey(slots[["slate_id", "item"]][:99].set_axis(["a", "b"], axis=1))
    assert joined_roles(clicks, log, roles) == {"slate_id": ["a"], "item": ["b"]}


def test_a_slot_level_log_has_no_slate_id_and_no_items_column_as_context(slots):
    log = survey(slots.drop(columns=["slate_id", "user"]))
    roles = log_roles(log, [])
    assert "slate_id" not in roles
    assert context(log, roles) == ["x", "device"]


def test_a_draft_undoes_logarithms_and_names_a_baseline_and_check_shows_slates(ope, tmp_path):
    shown = base_log().rename(columns={"slate_id": "id", "propensity": "log prob"})
    shown = shown.assign(**{"log prob": np.log(shown["log prob"])})
    shown.to_csv(tmp_path / "shown.csv", index=False)
    (tmp_path / "items.csv").write_text("item,score_live,score_v2\nA,1,2\nB,2,1\nC,0,0\n")
    path = tmp_path / "ope.yaml"
    assert "slot-level" not in ope("init", tmp_path / "shown.csv", "--out", path).err
    config = load_config(path)
    live = config.policies[config.baseline]
    assert (live.kind, live.score, config.impressions.inverse) == ("greedy", "score_live", False)
    printed = [line.split() for line in ope("check", path).out.splitlines()]
    at = next(index for index, words in enumerate(printed) if words[:2] == ["slate", "s2,"])
    assert printed[at + 1 : at + 4] == [
        ["position", "item", "propensity", "click"],
        ["1", "B", "0.3333", "0"],
        ["2", "A", "0.5", "1"],
    ]
    shown.drop(columns="id").to_csv(tmp_path / "shown.csv", index=False)
    run = ope("init", tmp_path / "shown.csv")
    assert "slot-level log" in run.out
    assert "slot-level log" in run.err
