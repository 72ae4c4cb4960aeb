from pathlib import Path

from ope_jobs.config import load_config

SMALL = ("demo", "--nights", 1, "--slates", 1500, "--no-airflow")


def test_the_demo_lands_near_the_truth_and_a_rerun_recomputes_nothing(ope, home):
    found = ope(*SMALL, "--json").json
    assert len(found["results"]) == 6
    for row in found["results"]:
        assert abs(row["estimate"]["value"] - row["truth"]) < 3 * row["estimate"]["se"]
    assert "new_ranker" in Path(found["page"]).read_text()

    record = home / "store/demo_shop/2026-03-02/record.json"
    stored, again = record.read_text(), ope(*SMALL)
    assert (again.status, record.read_text()) == (0, stored)
    assert "truth" in again.out and "ope ui" in again.out
    assert again.out.splitlines()[-1] == f"The review page: {found['page']}"


def test_the_open_bandit_config_is_valid():
    config = load_config(Path(__file__).parents[3] / "examples/open-bandit/ope.yaml")
    assert config.targets["uniform"].arm in config.impressions.paths
