"""The real DAGs through `dag.test`. `inside.week` makes the runs."""

import json
import shutil
from datetime import date
from pathlib import Path
from types import SimpleNamespace

import pytest

from ope_jobs.airflow import dags_folder
from ope_jobs.airflow.embedded import run_nightly
from tests.jobs.airflow.nights import COPIES, policy_runs, write_config

ALERTS = """
import json

def note(context):
    with open("alerts.jsonl", "a") as file:
        print(json.dumps([context["ti"].task_id, str(context["exception"])]), file=file)
    with open("causes.log", "a") as file:
        error = context["exception"]
        while error:
            print(repr(error), error, file=file)
            error = error.__cause__ or error.__context__
"""


@pytest.fixture(scope="module")
def week(tmp_path_factory, in_airflow, empty_mlflow_db):
    from mlflow import MlflowClient

    folder = tmp_path_factory.mktemp("week")
    schedule = {"timeout": "0s", "retry_delay": "0s", "on_failure": "alerts:note"}
    write_config(folder / "configs", schedule=schedule, store={"keep_days": 2})
    (folder / "alerts.py").write_text(ALERTS)
    shutil.copytree(dags_folder(), folder / "airflow" / "dags")
    (folder / "home").mkdir()
    shutil.copy(empty_mlflow_db, folder / "home")
    answer = in_airflow("week", folder, OPE_MLFLOW_URL="http://me:hunter2@127.0.0.1:5001/")
    return SimpleNamespace(
        **answer,
        folder=folder,
        store=folder / "home" / "store" / "shop",
        alerts=[json.loads(line) for line in (folder / "alerts.jsonl").read_text().splitlines()],
        mlflow=MlflowClient(f"sqlite:///{folder / 'home' / 'mlflow.db'}"),
    )


def test_a_night_succeeds_and_links_to_its_run(week):
    run = week.runs["first"]
    assert run["state"] == "success"
    assert all(task == ["success", 1] for task in run["tasks"].values())
    night = run["xcoms"]["track.return_value"]
    assert (night["day"], night["slates"]) == ("2026-03-02", 2 * COPIES)
    link = f"http://127.0.0.1:5001/#/experiments/1/runs/{night['mlflow_run_id']}"
    assert run["xcoms"]["track._link_MlflowLink"] == link
    assert week.mlflow.get_run(night["mlflow_run_id"]).data.tags["day"] == "2026-03-02"


def test_mlflow_has_one_run_a_night_and_late_data_is_in_it(week):
    runs = policy_runs(week.mlflow)
    assert [run.data.tags["day"] for run in runs if "clicks/rips" in run.data.metrics] == [
        "2026-03-02",
        "2026-03-04",
    ]
    # The late half of the first night has no click.
    assert runs[0].data.metrics["clicks/rips"] == pytest.approx(1.35 / 2)
    assert runs[-1].data.metrics["clicks/rips"] == pytest.approx(1.35)
    assert week.runs["blocked"]["xcoms"]["late_data.return_value"] == ["2026-03-02"]


def test_a_blocked_night_fails_once_with_its_reason(week):
    run = week.runs["blocked"]
    assert run["state"] == "failed"
    assert run["tasks"]["validate"] == ["failed", 1]
    assert run["tasks"]["track"][0] == "upstream_failed"
    (reason,) = [reason for task, reason in week.alerts if task == "validate"]
    assert "The gate blocked 2026-03-03" in reason
    assert "propensit" in reason
    tracked = week.mlflow.get_run(run["xcoms"]["validate._link_MlflowLink"].rpartition("/")[2])
    assert tracked.data.tags["status"] == "blocked"


def test_a_passing_fault_is_retried_and_alerts_nobody(week):
    run = week.runs["retried"]
    assert (run["state"], run["tasks"]["extract"]) == ("success", ["success", 2])
    assert [task for task, _ in week.alerts] == [
        "review",
        "wait_for_logs",
        "validate",
        "review",
        "review",
    ]


def test_an_error_that_is_retried_takes_no_password_to_a_log_or_an_alert(week):
    assert week.runs["no mlflow"]["tasks"] == {"review": ["failed", 3]}
    assert "127.0.0.1" in week.alerts[-1][1]
    assert "ConnectionRefusedError" in (week.folder / "causes.log").read_text()
    for file in [*week.folder.rglob("*.log"), week.folder / "alerts.jsonl"]:
        assert "hush-hush" not in file.read_text(), file


def test_without_a_day_the_last_closed_one_is_evaluated(week):
    assert week.runs["retried"]["xcoms"]["track.return_value"]["day"] == "2026-03-04"


def test_missing_logs_time_out_by_name_and_start_no_spark(week):
    run = week.runs["missing"]
    assert (run["state"], run["tasks"]["wait_for_logs"]) == ("failed", ["failed", 1])
    assert "2026-03-02 waits for impressions" in week.alerts[1][1]
    assert not run["spark"]


def test_the_asset_has_an_event_for_each_new_result(week):
    assert {event["uri"] for event in week.events} == {"ope://nights/shop"}
    assert [(event["task"], event["day"], event["slates"]) for event in week.events] == [
        ("track", "2026-03-02", 2 * COPIES),
        ("late_data", "2026-03-02", 4 * COPIES),
        ("track", "2026-03-04", 2 * COPIES),
    ]


def test_old_slates_expire_and_the_review_still_covers_them(week):
    assert [path.parent.name for path in sorted(week.store.glob("*/slates.json"))] == [
        "2026-03-03",
        "2026-03-04",
    ]
    assert not list(week.store.glob("*/hold.json"))
    assert (week.store / "2026-03-02" / "record.json").exists()
    assert week.runs["review"]["state"] == "success"


def test_the_review_is_in_the_store_and_once_in_mlflow(week):
    old, new = (week.runs[n]["xcoms"]["review.return_value"] for n in ("review", "review again"))
    assert Path(new["page"]).read_text().lstrip().startswith("<!doctype html>")
    review = json.loads(Path(new["page"]).with_suffix(".json").read_text())
    assert (review["from"], review["to"]) == ("2026-03-02", "2026-03-04")
    assert "review.html" in [file.path for file in week.mlflow.list_artifacts(new["mlflow_run_id"])]
    assert week.mlflow.get_run(old["mlflow_run_id"]).info.lifecycle_stage == "deleted"


def test_a_review_fails_once_for_a_policy_that_is_not_cleared_or_for_no_night(week):
    for name in ("required", "no night"):
        assert week.runs[name]["tasks"] == {"review": ["failed", 1]}
    assert "holds no finished night" in week.alerts[0][1]
    assert "new is not cleared" in week.alerts[-2][1]
    assert (week.store / "reviews" / "2026-03-02_2026-03-04_new" / "review.html").exists()


def test_one_embedded_run_raises_and_leaves_the_users_airflow_alone(tmp_path, monkeypatch, capfd):
    monkeypatch.setenv("OPE_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("AIRFLOW_HOME", str(tmp_path / "theirs"))
    monkeypatch.setenv("AIRFLOW__DATABASE__SQL_ALCHEMY_CONN", f"sqlite:///{tmp_path}/theirs.db")
    with pytest.raises(RuntimeError, match=r"wait_for_logs.*2026-03-02 waits for impressions"):
        run_nightly(write_config(tmp_path / "shop"), date(2026, 3, 2))
    assert not list(tmp_path.glob("theirs*"))
    assert tuple(capfd.readouterr()) == ("", "")
