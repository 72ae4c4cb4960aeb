"""A candidate's life, through whole nights on Spark: no verdict is stale, mixed or lucky."""

import json
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ope_jobs.airflow.readiness import changed_nights
from ope_jobs.base import code
from ope_jobs.config import load_config
from tests.jobs.logs import DAY, configure, row, stored_result, write

DAYS = [DAY + timedelta(days=n) for n in range(4)]
APPEAL = np.array([0.7, 0.5, 0.3, 0.1])
SCORES = {"flat": np.zeros(4), "good": 3 * APPEAL, "best": 7 * APPEAL}
GOOD = {"kind": "softmax", "score": "good"}
CLASS = """
import numpy as np
from ope_core import Policy

class Good(Policy):
    def __init__(self, good):
        self.masses = np.exp(good)

    def next_item(self, slates, prefix, allowed):
        return self.masses
"""


def true_value(score):
    return APPEAL @ np.exp(SCORES[score]) / np.exp(SCORES[score]).sum()


def traffic(day, live, size=3000, arm="control"):
    """Slates of one slot from a softmax of `live`, their candidates, and their clicks."""
    rng = np.random.default_rng([day.toordinal(), *arm.encode()])
    chances = np.exp(SCORES[live]) / np.exp(SCORES[live]).sum()
    ids, items = [f"{day}-{arm}-{n}" for n in range(size)], rng.choice(4, size, p=chances)
    midnight = pd.Timestamp(day, tz="UTC")
    slots = {"slate_id": ids, "timestamp": midnight, "position": 1, "item": items, "arm": arm}
    shown = pd.DataFrame(slots | {"propensity": chances[items]})
    scores = {"item": range(4), "live": SCORES[live], **SCORES}
    listed = shown[["slate_id"]].merge(pd.DataFrame(scores), how="cross")
    clicks = shown.loc[rng.random(size) < APPEAL[items], ["slate_id", "timestamp", "item"]]
    return shown, listed, clicks


def write_traffic(folder, parts, **sections):
    shown, listed, clicks = (pd.concat(tables) for tables in zip(*parts, strict=True))
    logging = {"policy": {"kind": "softmax", "score": "live"}}
    sections = {"policies": {"new": GOOD}, "logging": logging} | sections
    return write(folder, shown, listed, {"clicks": clicks}, **sections)


@pytest.fixture
def required(ope):
    def check(path, day, policy="new"):
        dated = ["--date", day] if day else []
        run = ope("review", path, *dated, "--require", policy, "--json")
        assert run.status == (0 if run.json["required"]["met"] else 4)
        return "met" if run.status == 0 else " ".join(run.json["required"]["reasons"])

    return check


def test_a_new_live_ranker_ends_the_series_declared_or_not(ope, required, tmp_path):
    lives = ["flat", "flat", "flat", "best"]
    assert true_value("flat") < true_value("good") < true_value("best")
    path = write_traffic(tmp_path, map(traffic, DAYS, lives))
    run = ope("run", path, "--from", DAYS[0], "--to", DAYS[3], "--json").json
    assert required(path, DAYS[2]) == "met"
    assert f"on {DAYS[3]}" in required(path, DAYS[3])
    policy = row(run, "policies", policy="new")
    assert (policy["shifted_on"], policy["nights"]) == (str(DAYS[3]), [str(DAYS[3])])
    assert (run["status"], row(run, "verdicts")["verdict"]) == ("warning", "worse")

    configure(tmp_path, logging={"version": "2"})
    assert "`logging.version` changed" in required(path, DAYS[2])
    assert ope("run", path, "--date", DAYS[3]).status == 0
    policy = row(stored_result(path, DAYS[0], DAYS[3]), "policies")
    assert (policy["shifted_on"], policy["nights"]) == (None, [str(DAYS[3])])


def test_require_fails_on_any_other_config_source_or_day(ope, required, tmp_path):
    source = tmp_path / "mine.py"
    source.write_text(CLASS)
    mine = {"kind": "python", "class": "mine:Good", "file": "mine.py", "inputs": ["good"]}
    path = write_traffic(tmp_path, [traffic(DAY, "flat")], policies={"new": mine})
    assert ope("run", path, "--date", DAY).status == 0
    original = path.read_text()

    def after(**edit):
        path.write_text(original)
        return required(configure(tmp_path, **edit), DAY)

    assert "`logging.arm`" in after(logging={"arm": "control"})
    assert "logging policy" in after(logging={"policy": {"kind": "uniform"}})
    assert "`q_model`" in after(q_model="zero")
    assert "`impressions`" in after(log={"columns": {"propensity": "p2"}})
    assert "`impressions`" in after(log={"propensity": "prefix"})
    assert "its settings" in after(pool={"columns": {"good": "best"}})
    assert "metric clicks" in after(clicks={"window": "1h"})
    other = {"new": mine, "other": {"kind": "greedy", "score": "v3"}}
    assert after(policies=other, pool={"columns": {"v3": "best"}}, schedule={"retries": 5}) == "met"

    assert required(path, DAY + timedelta(days=2)) == "met"
    assert "26 days before" in required(path, DAY + timedelta(days=26))
    assert "max_age_days" in required(path, None)
    configure(tmp_path, review={"max_age_days": 36600})
    assert required(path, None) == "met"
    source.write_text(CLASS.replace("(good)", "(-good)"))
    assert "its model, table or file changed" in required(path, DAY)
    source.unlink()
    assert "cannot be looked up" in required(path, DAY)


def test_an_arm_is_measured_against_the_control_and_meets_its_forecast(ope, tmp_path):
    """The arm's name served another treatment before, and no `logging.arm` is set."""
    parts = [traffic(day, "flat") for day in DAYS[:2]]
    parts += [traffic(DAYS[0], "flat", 300, "test"), traffic(DAYS[1], "good", arm="test")]
    policies = {"new": GOOD | {"arm": {"name": "test", "from": str(DAYS[1])}}}
    path = write_traffic(tmp_path, parts, policies=policies)
    assert ope("run", path, "--from", DAYS[0], "--to", DAYS[1]).status == 0
    review = ope("review", path, "--json").json
    by_hand = (len(parts[3][2]) - len(parts[1][2])) / 3000
    test, said = row(review, "against_arm"), row(review, "forecasts")
    assert test["nights"] == said["test_nights"] == [str(DAYS[1])]
    assert (
        test["measured_lift"]["value"] == said["measured_lift"]["value"] == pytest.approx(by_hand)
    )
    assert not row(review, "checks", name="arms_in_logger")["passed"]
    before = row(stored_result(path, DAYS[0], DAYS[0]), "verdicts")["estimate"]
    assert said["forecast"]["value"] == pytest.approx(before["lift"])
    assert (said["forecast_nights"], said["agrees"]) == ([str(DAYS[0])], True)


def test_fallbacks_count_in_every_arm(ope, tmp_path):
    """Both arms serve the very same slates, and 4% are fallbacks that are always clicked."""
    shown, listed, clicks = traffic(DAY, "flat")
    fallbacks = clicks["slate_id"][:120]
    control = shown, listed[~listed["slate_id"].isin(fallbacks)], clicks
    twin = [table.assign(slate_id=table["slate_id"] + "b") for table in control]
    twin[0]["arm"] = "twin"
    same = {"same": {"kind": "softmax", "score": "live", "arm": "twin"}}
    path = write_traffic(tmp_path, [control, twin], policies=same, logging={"arm": "control"})
    run = ope("run", path, "--date", DAY, "--json").json
    assert run["counts"]["slates_without_candidates"] == 120
    assert run["rewards"]["click"]["read"] == 2 * len(clicks)
    assert [arm["value"] for arm in run["on_policy"]] == pytest.approx([len(clicks) / 3000] * 2)
    assert row(run, "estimates", estimator="rips")["error"] == pytest.approx(0, abs=1e-12)
    test = row(ope("review", path, "--json").json, "against_arm")
    assert test["measured_lift"]["value"] == pytest.approx(0, abs=1e-12)


def test_a_night_whose_clicks_may_still_come_is_provisional_and_is_redone(ope, tmp_path):
    today = datetime.now(UTC).date()
    days = [today - timedelta(days=n) for n in (3, 2)]
    path = write_traffic(tmp_path, [traffic(day, "flat") for day in days], clicks={"window": "7d"})
    run = ope("run", path, "--date", days[0], "--json")
    assert (run.status, run.json["status"], run.json["verdicts"]) == (0, "warning", [])
    assert (row(run.json, "nights")["status"], run.json["estimates"]) == ("provisional", [])
    assert "provisional" in ope("run", path, "--date", days[0]).out
    review = ope("review", path, "--require", "new")
    assert (review.status, "no verdict yet" in review.out) == (4, True)
    assert changed_nights(load_config(path), today) == []

    configure(tmp_path, clicks={"window": "1d"})  # as if the week had passed
    assert changed_nights(load_config(path), today) == [days[0]]
    window = ope("run", path, "--date", days[1], "--json").json["windows"][0]
    assert (window["provisional"], row(window, "results")["nights"]) == ([], 2)


def test_one_night_does_not_rule_the_window(ope, required, tmp_path):
    parts = [traffic(day, "flat") for day in DAYS[:3]]
    parts[1][1]["good"] = np.nan
    parts = [(shown.assign(device="ios"), *rest) for shown, *rest in parts]
    path = write_traffic(tmp_path, parts, policies={"new": GOOD, "flat": {"kind": "uniform"}})
    assert ope("run", path, "--from", DAYS[0], "--to", DAYS[1]).status == 0
    configure(tmp_path, segments=["device"])
    assert ope("run", path, "--date", DAYS[2], "--policy", "flat").status == 0
    for last in DAYS[1:3]:
        result = stored_result(path, DAYS[0], last)
        new, verdict = row(result, "policies", policy="new"), row(result, "verdicts", policy="new")
        assert (new["nights"], new["failed_nights"]) == ([str(DAYS[0])], [str(DAYS[1])])
        assert (result["status"], verdict["verdict"]) == ("warning", "better")
        assert "2 candidates" in verdict["reasons"][0]
    assert row(result, "segments")["nights"] == [str(DAYS[2])]


def test_a_fix_to_the_code_is_not_hidden_by_stored_steps(ope, home, tmp_path, monkeypatch):
    def folders():
        assert ope("run", tmp_path / "ope.yaml", "--date", DAY).status == 0
        return {json.loads(p.read_text())["folder"] for p in home.glob("store/test/*/*.json")}

    write(tmp_path)
    before, fixed = folders(), tmp_path / "fixed"
    for package in ("ope_core", "ope_jobs"):
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(code.files(package)), fixed / package, ignore=ignored)
    monkeypatch.setattr(code, "files", fixed.joinpath)
    try:
        code.code_digest.cache_clear()
        assert folders() == before
        with (fixed / "ope_core/report.py").open("a") as file:
            file.write("# mended\n")
        code.code_digest.cache_clear()
        assert not folders() & before
    finally:
        code.code_digest.cache_clear()
