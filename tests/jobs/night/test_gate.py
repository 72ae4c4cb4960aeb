"""The gate on whole nights. `tests/core` has its statistics; these test what reaches the user."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ope_jobs.night.validate import slots
from ope_jobs.store.tracking import connect
from tests.jobs.logs import DAY, NOON, configure, row, softmax_log, write, write_softmax
from tests.jobs.review.nights import SCRIPT


@pytest.fixture(scope="module")
def healthy():
    return softmax_log(1200)


def whole_slate(shown):
    return shown.groupby("slate_id")["propensity"].transform("prod")


@pytest.mark.parametrize(
    ("fault", "check", "suite", "says"),
    [
        (lambda shown: 1 / shown["propensity"], "unusable_propensities", "slots", "inverse prop"),
        (whole_slate, "propensities_match_logger", "measurements", "whole-slate"),
    ],
    ids=["inverse", "whole slate"],
)
def test_wrong_propensities_block_the_night_and_are_named(
    ope, tmp_path, home, healthy, fault, check, suite, says
):
    shown, listed = healthy
    run = ope(
        "run",
        write_softmax(tmp_path, shown.assign(propensity=fault), listed),
        "--date",
        DAY,
        "--json",
    )
    assert (run.status, run.json["status"], run.json["estimates"]) == (3, "blocked", [])
    assert says in row(run.json, "checks", name=check)["message"]
    assert says in run.err
    stored = json.loads(next(home.glob("store/test/*/record-*/expectations.json")).read_text())
    failures = [r["expectation_config"] for r in stored[suite]["results"] if not r["success"]]
    assert (check, "critical") in [(f["meta"]["name"], f["severity"]) for f in failures]
    (night,) = connect().search_runs(["1"])
    assert (night.info.status, night.data.tags["status"]) == ("FAILED", "blocked")
    page = Path(connect().download_artifacts(night.info.run_id, "data_docs.html", str(tmp_path)))
    assert says in page.read_text()


@pytest.mark.parametrize(("faults", "status"), [(1, 0), (300, 0), (301, 3)])
def test_the_slots_are_bounded_and_yet_miss_no_fault_and_block_by_the_exact_count(
    ope, tmp_path, home, healthy, monkeypatch, faults, status
):
    monkeypatch.setattr(slots, "_USED_SLOTS", 0)
    monkeypatch.setattr(slots, "_LEFT_OUT_SLOTS", 0)
    shown, listed = healthy
    lost = shown["slate_id"].isin(shown["slate_id"].unique()[:faults]) & (shown["position"] == 1)
    shown = shown.assign(propensity=shown["propensity"].mask(lost))
    path = write_softmax(tmp_path, shown, listed, gate={"unusable_propensities": 0.25})
    assert ope("step", path, "extract", "--date", DAY).status == 0
    assert ope("step", path, "validate", "--date", DAY).status == status
    stored = json.loads(next(home.glob("store/test/*/validation-*/expectations.json")).read_text())
    found = {r["expectation_config"]["meta"]["name"]: r for r in stored["slots"]["results"]}
    assert found["unusable_propensities"]["result"]["observed_value"] == faults
    assert not found["propensity_present"]["success"]
    assert found["propensity_present"]["result"]["element_count"] < len(shown) / 3


def test_made_up_propensities_of_one_leave_other_policies_unsupported(ope, tmp_path):
    shown = pd.DataFrame({"slate_id": range(300), "timestamp": NOON, "position": 1, "item": "B"})
    path = write(tmp_path, shown.assign(propensity=1.0, click=np.arange(300) % 2))
    run = ope("run", path, "--date", DAY, "--json")
    assert (run.status, run.json["status"]) == (0, "warning")
    assert row(run.json, "verdicts", policy="new")["verdict"] == "unsupported"
    assert not any(estimate["trusted"] for estimate in run.json["estimates"])
    assert "Do not trust new" in ope("run", path, "--date", DAY).out


def test_clicks_that_match_nothing_block_the_night(ope, tmp_path, healthy):
    shown, listed = healthy
    clicks = shown[shown["click"] == 1][["slate_id", "item"]].assign(
        timestamp=NOON + pd.Timedelta("3h")
    )
    run = ope(
        "run", write_softmax(tmp_path, shown, listed, tables={"clicks": clicks}), "--date", DAY
    )
    assert run.status == 3
    assert "time zones" in run.err


def test_users_own_expectations_warn_or_block(ope, tmp_path, home, healthy):
    def expectation(severity, **kwargs):
        return {
            "type": "expect_column_values_to_be_between",
            "kwargs": kwargs,
            "severity": severity,
        }

    own = [
        expectation("warning", column="x", max_value=0),
        expectation("critical", column="position", max_value=2),
        expectation("warning", column="position", max_value=2),
        expectation("warning", column="slates", min_value=1200) | {"table": "support"},
        {"type": "expect_column_values_to_be_in_set", "kwargs": {"column": "device"}},
    ]
    own[-1]["kwargs"] |= {"value_set": ["ios", "web", SCRIPT], "description": SCRIPT}
    own.append(own[0])
    policies = {SCRIPT: {"kind": "softmax", "score": "new"}}
    path = write_softmax(tmp_path, *healthy, gate={"expectations": own}, policies=policies)
    run = ope("run", path, "--date", DAY, "--json")
    failed = [(c["severity"], c["observed"]) for c in run.json["checks"] if not c["passed"]]
    shown = healthy[0]
    assert run.status == 3
    assert ("warning", (shown["x"] > 0).sum()) in failed
    assert ("critical", (shown["position"] > 2).sum()) in failed
    assert ("warning", (shown["position"] > 2).sum()) in failed
    assert row(run.json, "checks", name=f"{own[3]['type']}[3]")["observed"] == 2
    page = next(home.glob("store/test/*/record-*/data_docs.html")).read_text()
    assert "&lt;img src=x" in page and "must be greater than or equal to 1200" in page
    assert not re.search(r"<img|<script|<link|https?://", page)
    for kwargs, says in [
        ({"column": "devise", "max_value": 0}, "Did you mean 'device'"),
        ({"column": "x", "max_val": 0}, "Did you mean 'max_value'"),
        ({"column": "x", "max_value": 0, "mostly": 2}, "gate.expectations.0: "),
    ]:
        configure(tmp_path, gate={"expectations": [expectation("warning", **kwargs)]})
        run = ope("run", path, "--date", DAY, "--stored")
        assert (run.status, says in run.err) == (2, True)


def test_an_odd_night_and_a_lopsided_split_warn(ope, tmp_path, home):
    usual, odd = softmax_log(300), softmax_log(60, 1, NOON + pd.Timedelta("3D"))
    shown = pd.concat([usual[0], odd[0].assign(click=0)])
    shown["arm"] = np.where(shown["slate_id"].str.endswith("0"), "b", "a")
    path = write_softmax(
        tmp_path, shown, pd.concat([usual[1], odd[1]]), gate={"split": {"a": 9, "b": 1}}
    )
    first = ope("run", path, "--date", DAY, "--json").json
    assert row(first, "checks", name="sample_ratio")["passed"]
    for copy in ("2026-03-03", "2026-03-04"):
        shutil.copytree(home / "store/test" / str(DAY), home / "store/test" / copy)
    configure(tmp_path, gate={"split": {"a": 1, "b": 1}})
    run = ope("run", path, "--date", "2026-03-05", "--json")
    failed = {check["name"] for check in run.json["checks"] if not check["passed"]}
    assert run.status == 0
    assert {"volume", "click_rate", "sample_ratio", "any_reward"} <= failed
