"""`ope init`, `ope check` and `ope schema`."""

import json
import re

import jsonschema
import pytest
import yaml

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
