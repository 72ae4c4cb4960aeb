"""`ope init`, `ope check` and `ope schema`."""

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
