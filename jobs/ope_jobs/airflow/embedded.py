"""An Airflow home of our own under OPE_HOME, on SQLite and loopback: served, or for one run."""

import json
import os
import secrets
import sys
from datetime import date
from importlib.util import find_spec
from pathlib import Path
from textwrap import indent
from typing import Any

from filelock import FileLock

from ope_jobs.airflow import dags_folder
from ope_jobs.base.errors import InputError
from ope_jobs.base.home import ope_home
from ope_jobs.base.services import Services, answer, run_command
from ope_jobs.config import load_config

_PYTHON = (sys.executable, "-P", "-m")


def airflow_variables(home: Path, configs: Path) -> dict[str, str]:
    """The user's own Airflow settings are left out: they may name a production database."""
    if find_spec("airflow") is None:
        raise InputError("Airflow is not installed. Install slate-ope with its extra `airflow`.")
    home.mkdir(parents=True, exist_ok=True, mode=0o700)
    kept = {key: value for key, value in os.environ.items() if not key.startswith("AIRFLOW")}
    return kept | {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]),
        "OPE_HOME": str(ope_home()),
        "OPE_CONFIG": str(configs.absolute()),
        "AIRFLOW_HOME": str(home),
        "AIRFLOW__API__HOST": "127.0.0.1",
        "AIRFLOW__CORE__DAGS_FOLDER": str(dags_folder()),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "False",
        "AIRFLOW__CORE__PARALLELISM": "2",
        "AIRFLOW__LOGGING__COLORED_CONSOLE_LOG": "False",
    }


def start_airflow(services: Services, port: int, variables: dict[str, str]) -> tuple[str, Path]:
    """Returns its address once it is up, and the file that holds its password."""
    url, passwords = f"http://127.0.0.1:{port}", Path(variables["AIRFLOW_HOME"], "passwords.json")
    if not passwords.exists():  # Airflow would make one up, and print it into its log
        passwords.touch(mode=0o600)
        passwords.write_text(json.dumps({"admin": secrets.token_urlsafe(12)}))
    variables = variables | {
        "AIRFLOW__API__PORT": str(port),
        "AIRFLOW__API__BASE_URL": url,
        "AIRFLOW__CORE__EXECUTION_API_SERVER_URL": f"{url}/execution/",
        "AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION": "False",
        "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE": str(passwords),
        "AIRFLOW__DAG_PROCESSOR__PARSING_PROCESSES": "1",
    }
    _run([*_PYTHON, "airflow", "db", "migrate"], variables, services.logs / "migrate.log")
    # `airflow standalone` would serve task logs on every interface.
    for part in (["api-server"], ["dag-processor"], ["scheduler", "--skip-serve-logs"]):
        services.start(part[0], [*_PYTHON, "airflow", *part], variables)
    services.wait_until("Airflow", lambda: _healthy(url))
    return url, passwords


def run_nightly(config_path: Path, day: date) -> None:
    """The real nightly DAG, once, with no scheduler or server. Nothing waits or is retried."""
    dag_id, home = f"ope_nightly_{load_config(config_path).name}", ope_home() / "airflow-once"
    variables = airflow_variables(home, config_path)
    with FileLock(home / "run.lock"):
        # Airflow reads its settings on import, so it gets a process of its own.
        _run([*_PYTHON, __name__, dag_id, day.isoformat()], variables, home / "run.log")


def _run(command: list[str], variables: dict[str, str], output: Path) -> None:
    with output.open("w", buffering=1, encoding="utf-8") as file:
        run_command("Airflow", command, variables, lambda line: print(line, file=file), str(output))


def _healthy(url: str) -> bool:
    health = json.loads(answer(f"{url}/api/v2/monitor/health") or "{}")
    parts = ("metadatabase", "scheduler", "dag_processor")
    return all((health.get(part) or {}).get("status") == "healthy" for part in parts)


def _test_run(dag_id: str, day: str) -> int:
    """Reports the first failure as the `ope` command would: by a message and an exit status."""
    from airflow.dag_processing.dagbag import DagBag
    from airflow.sdk import BaseSensorOperator
    from airflow.utils.db import upgradedb

    failures: list[Any] = []
    upgradedb()
    dag = DagBag(dags_folder() / "ope_nightly.py").dags[dag_id]
    for task in dag.tasks:
        task.retries, task.on_failure_callback = 0, [lambda context: failures.append(context)]
        if isinstance(task, BaseSensorOperator):
            task.timeout = 0
    state = dag.test(run_conf={"day": day}).state  # a failed run is returned, not raised
    if not failures:
        return 0 if state == "success" else 1
    task_id, error = failures[0]["ti"].task_id, failures[0]["exception"]
    print(f"ope: {dag_id} failed in the task {task_id}: {indent(str(error), '  ').lstrip()}")
    return getattr(error.__context__, "exit_status", 1)


if __name__ == "__main__":
    sys.exit(_test_run(*sys.argv[1:]))
