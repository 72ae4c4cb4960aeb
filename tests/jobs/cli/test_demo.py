import html
import json
from pathlib import Path

from ope_core.estimators.recommended.evidence import ASSUMED
from ope_jobs.config import load_config
from ope_jobs.store.tracking import connect
from tests.jobs.logs import row

SMALL = ("demo", "--nights", 2, "--slates", 10_000, "--no-airflow")


def test_the_demo_lands_near_the_truth_and_a_rerun_recomputes_nothing(ope, home):
    found = ope(*SMALL, "--json").json
    assert len(found["results"]) == 6
    for one in found["results"]:
        assert abs(one["estimate"]["value"] - one["truth"]) < 3 * one["estimate"]["se"]
    page = Path(found["page"])
    review = json.loads(page.with_suffix(".json").read_text())
    assert (review["baseline"], review["status"]) == ("live", "warning")
    for one in found["results"]:
        assert one["verdict"] != ("worse" if one["true_lift"] > 0 else "better")
    # A verdict is withheld just where so small a log cannot check the model.
    for decision in review["decisions"]:
        assert (decision["verdict"] == "unsupported") == (decision["evidence"] == "model")
    assert any(decision["verdict"] != "unsupported" for decision in review["decisions"])
    assert "live" not in {row["policy"] for row in review["decisions"]}
    assert [row["agrees"] for row in review["forecasts"]] == [True, True]
    assumed = row(review, "verdicts", policy="new_ranker", metric="clicks")["assumed"]
    shown = html.unescape(page.read_text())
    assert assumed in shown and "Forecasts of clicks" in shown
    runs = connect().search_runs(["1"], "tags.policy = 'new_ranker'")
    assert len(runs) >= 2
    for run in runs:  # a night alone may have weaker evidence than the two together
        assert run.data.tags["assumed"] == ASSUMED[run.data.tags["evidence"]]

    record = home / "store/demo_shop/2026-03-02/record.json"
    stored, again = record.read_text(), ope(*SMALL)
    assert (again.status, record.read_text()) == (0, stored)
    so_far = [line for line in again.err.splitlines() if line.startswith("Verdicts on clicks")]
    assert len(so_far) == 2
    for one in review["verdicts"]:
        if one["metric"] == "clicks" and one["policy"] != "live":
            assert f"{one['policy']} {one['verdict']} (" in so_far[-1]
    assert "true lift" in again.out and "ope ui" in again.out
    assert again.out.splitlines()[-1] == f"The review page: {found['page']}"


def test_the_open_bandit_config_is_valid():
    config = load_config(Path(__file__).parents[3] / "examples/open-bandit/ope.yaml")
    assert config.targets["uniform"].arm in config.impressions.paths
