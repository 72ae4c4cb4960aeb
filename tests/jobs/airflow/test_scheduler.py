"""`ope airflow up`: a backfill under the real scheduler, each task in a process of its own."""

import json
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from functools import partial
from urllib.error import HTTPError

import psutil
import pytest

from ope_jobs.cli import main
from tests.jobs.airflow.nights import policy_runs, write_config, write_night

DAG = "ope_nightly_shop"


def free_ports(count):
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [str(found.getsockname()[1]) for found in sockets]


def call(url, body=None, token=""):
    headers = {"Content-Type": "application/json", "Authorization": f"Bearer {token}"}
    request = urllib.request.Request(url, body and json.dumps(body).encode(), headers)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(request, timeout=120) as response:
        return json.load(response)


def eventually(find):
    deadline = time.monotonic() + 900
    while not (found := find()):
        assert time.monotonic() < deadline, "Airflow did not get there"
        time.sleep(2)
    return found


@pytest.fixture
def server(tmp_path, home):
    for day in (2, 3, 4):
        write_night(tmp_path / "shop", f"2026-03-0{day}", blocked=day == 3)
    with up(write_config(tmp_path / "shop")) as running:
        yield running


@contextmanager
def up(config):
    port, mlflow_port = free_ports(2)
    command = [sys.executable, "-m", "ope_jobs", "airflow", "up", config]
    command += ["--port", port, "--mlflow-port", mlflow_port]
    # A shell starts its background jobs with Ctrl-C ignored, and their children inherit that.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True, preexec_fn=heed) as process:
        try:
            assert f"http://127.0.0.1:{port}" in process.stdout.readline()
            yield process, f"http://127.0.0.1:{port}", f"http://127.0.0.1:{mlflow_port}"
        finally:
            if process.poll() is None:
                process.terminate()


@pytest.mark.slow
def test_a_backfill_of_three_nights_with_one_blocked(server, home):
    from mlflow import MlflowClient

    process, url, mlflow_url = server
    password = json.loads((home / "airflow" / "passwords.json").read_text())["admin"]
    token = call(f"{url}/auth/token", {"username": "admin", "password": password})["access_token"]

    def api(path, body=None):
        return call(f"{url}/api/v2/{path}", body, token)

    def runs(kind):
        found = api(f"dags/{DAG}/dagRuns?run_type={kind}")["dag_runs"]
        return sorted(found, key=lambda run: run["logical_date"])

    def tasks(run):
        found = api(f"dags/{DAG}/dagRuns/{run['dag_run_id']}/taskInstances")["task_instances"]
        return {task["task_id"]: (task["state"], task["try_number"]) for task in found}

    # Yesterday has no log, so its scheduled run waits, and holds no worker.
    scheduled = eventually(lambda: runs("scheduled"))[0]
    eventually(lambda: tasks(scheduled)["wait_for_logs"][0] == "up_for_reschedule")

    days = {"from_date": "2026-03-02T00:00:00Z", "to_date": "2026-03-04T00:00:00Z"}

    def backfill():
        try:
            return api("backfills", {"dag_id": DAG, "max_active_runs": 3, **days})
        except HTTPError as error:
            assert error.code == 503  # Airflow's answer while the scheduler is writing to SQLite
            return None

    eventually(backfill)
    eventually(lambda: all(run["end_date"] for run in runs("backfill")))
    first, blocked, last = runs("backfill")
    assert [run["state"] for run in (first, blocked, last)] == ["success", "failed", "success"]
    assert {*tasks(first).values(), *tasks(last).values()} == {("success", 1)}
    assert tasks(blocked)["validate"] == ("failed", 1)
    assert tasks(blocked)["estimate"][0] == "upstream_failed"

    mlflow = MlflowClient(mlflow_url)
    rips = [(r.data.tags["day"], r.data.metrics.get("clicks/rips")) for r in policy_runs(mlflow)]
    assert [found for found in rips if found[1]] == [
        ("2026-03-02", pytest.approx(1.35)),
        ("2026-03-04", pytest.approx(1.35)),
    ]
    links = api(f"dags/{DAG}/dagRuns/{blocked['dag_run_id']}/taskInstances/validate/links")
    link = links["extra_links"]["MLflow run"]
    assert link.startswith(mlflow_url)
    assert mlflow.get_run(link.rpartition("/")[2]).data.tags["status"] == "blocked"

    family = process.children(recursive=True)
    listening = [c for p in family for c in p.net_connections() if c.status == "LISTEN"]
    assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
    process.send_signal(signal.SIGINT)
    assert process.wait(120) == 0
    _, alive = psutil.wait_procs(family, timeout=10)
    assert [p for p in alive if p.status() != psutil.STATUS_ZOMBIE] == []


@pytest.mark.slow
def test_missed_nights_go_one_by_one_and_past_a_day_without_logs(tmp_path, home):
    first, third, fourth = (datetime.now(UTC).date() - timedelta(days=back) for back in (4, 2, 1))
    for day in (first, third, fourth):
        write_night(tmp_path / "shop", day)
    # In place of a job, this notes its day as it begins and ends, and then fails the run.
    job, notes = tmp_path / "job", tmp_path / "notes"
    note = f'echo "${{last#--date=}}" >>{notes}'
    work = f"{note}; sleep 20; {note}; echo 'ope: bad input'; exit 2"
    job.write_text(f"#!/bin/sh\nfor last; do :; done\n{work}\n")
    job.chmod(0o755)
    notes.touch()
    schedule = {"start": first, "spark_submit": str(job), "retry_delay": "1s", "poll": "15s"}
    with up(write_config(tmp_path / "shop", schedule=schedule)):
        eventually(lambda: len(notes.read_text().split()) >= 6)
    assert notes.read_text().split() == [str(day) for day in (first, third, fourth) for _ in "ab"]


def test_a_port_in_use_is_named(tmp_path, home, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        assert main(["airflow", "up", str(write_config(tmp_path)), "--port", port]) == 2
    assert f"Port {port} cannot be used" in capsys.readouterr().err
