"""Run the real nightly DAG once, with no scheduler and no server."""

import json
import subprocess
import sys
from datetime import date
from pathlib import Path
from typing import Any

from filelock import FileLock

from ope_jobs.airflow import dags_folder
from ope_jobs.airflow.embedded import environment
from ope_jobs.base.errors import BY_EXIT_STATUS, PermanentError
from ope_jobs.base.home import ope_home
from ope_jobs.base.redact import redact_text
from ope_jobs.config import load_config


def run_nightly(config_path: Path, day: date) -> None:
    """Raises if the run fails. Nothing waits or is retried, and Airflow's output goes to a file."""
    dag_id = f"ope_nightly_{load_config(config_path).name}"
    home = ope_home() / "airflow-once"
    settings = environment(home, config_path)
    output, outcome = home / "run.log", home / "outcome.json"
    # Airflow reads its settings on import, so it gets a process of its own.
    command = [sys.executable, "-P", "-m", __name__, dag_id, day.isoformat(), str(outcome)]
    with FileLock(home / "run.lock"), output.open("w") as file:
        outcome.unlink(missing_ok=True)
        if not subprocess.run(command, env=settings, stdout=file, stderr=file).returncode:
            return
        failure = json.loads(outcome.read_text()) if outcome.exists() else {}
    message = f"{dag_id} failed. {failure.get('message', '')}\nAirflow's log is {output}."
    raise BY_EXIT_STATUS.get(failure.get("exit", 1), RuntimeError)(redact_text(message))


def _test_run(dag_id: str, day: str, outcome: Path) -> bool:
    from airflow.dag_processing.dagbag import DagBag
    from airflow.sdk import BaseSensorOperator
    from airflow.utils.db import upgradedb

    def note_failure(context: Any) -> None:
        error = context["exception"]
        cause = error.__context__
        status = cause.exit_status if isinstance(cause, PermanentError) else 1
        if not outcome.exists():
            message = f"In the task {context['ti'].task_id}: {error}"
            outcome.write_text(json.dumps({"format": 1, "exit": status, "message": message}))

    upgradedb()
    dag = DagBag(dags_folder() / "ope_nightly.py").dags[dag_id]
    for task in dag.tasks:
        task.retries, task.on_failure_callback = 0, [note_failure]
        if isinstance(task, BaseSensorOperator):
            task.timeout = 0
    # A failed run is returned, not raised.
    return bool(dag.test(run_conf={"day": day}).state == "success")


if __name__ == "__main__":
    sys.exit(0 if _test_run(sys.argv[1], sys.argv[2], Path(sys.argv[3])) else 1)
