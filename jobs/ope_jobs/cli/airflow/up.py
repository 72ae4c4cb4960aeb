"""Airflow and MLflow on loopback, for trying the DAGs on one machine."""

import json
import os
import secrets
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from filelock import FileLock, Timeout

from ope_jobs.airflow.embedded import AIRFLOW, environment
from ope_jobs.airflow.surfaces import find_surfaces
from ope_jobs.base.errors import InputError
from ope_jobs.base.home import ope_home
from ope_jobs.base.progress import log
from ope_jobs.base.services import Services, answer, require_free
from ope_jobs.night.track.server import start_server
from ope_jobs.store.tracking import is_server, tracking_uri

_DEMO_NIGHTS, _DEMO_SLATES = 7, 5000


@dataclass(frozen=True)
class Running:
    services: Services
    airflow_url: str
    mlflow_url: str
    passwords: Path
    dags: list[str]


def default_configs() -> Path:
    """OPE_CONFIG, or else the demo's week up to yesterday, so that a scheduled run has its day."""
    if chosen := os.environ.get("OPE_CONFIG"):
        return Path(chosen)
    from ope_jobs.cli.demo.logs import write_demo

    first = datetime.now(UTC).date() - timedelta(days=_DEMO_NIGHTS)
    return write_demo(ope_home() / "airflow-demo", first, _DEMO_NIGHTS, _DEMO_SLATES)


@contextmanager
def up(configs: Path, port: int, mlflow_port: int) -> Iterator[Running]:
    surfaces, problems = find_surfaces(str(configs))
    if not surfaces:
        raise InputError("\n".join(problems))
    for problem in problems:
        log.warning("%s", problem)
    home, url = ope_home() / "airflow", f"http://127.0.0.1:{port}"
    settings = environment(home, configs) | {
        "AIRFLOW__API__PORT": str(port),
        "AIRFLOW__API__BASE_URL": url,
        "AIRFLOW__CORE__EXECUTION_API_SERVER_URL": f"{url}/execution/",
        "AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION": "False",
        "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE": str(home / "passwords.json"),
        "AIRFLOW__DAG_PROCESSOR__PARSING_PROCESSES": "1",
    }
    with _alone(home), Services(home / "services") as services:
        require_free(port, "--port")
        log.info("Starting Airflow and MLflow. Their logs are in %s", home / "services")
        mlflow_url = tracking_uri()
        own_mlflow = not is_server()
        if own_mlflow:
            require_free(mlflow_port, "--mlflow-port")
            mlflow_url = settings["OPE_MLFLOW_URL"] = start_server(services, mlflow_port)
        _prepare(home, settings)
        # `airflow standalone` would serve task logs on every interface.
        for name, *options in (
            ["api-server"],
            ["dag-processor"],
            ["scheduler", "--skip-serve-logs"],
        ):
            services.start(name, [*AIRFLOW, name, *options], settings)
        services.wait_until("Airflow", lambda: _healthy(url))
        if own_mlflow:
            services.wait_until("MLflow", lambda: answer(f"{mlflow_url}/health"))
        dags = [f"ope_{kind}_{s.config.name}" for s in surfaces for kind in ("nightly", "review")]
        yield Running(services, url, mlflow_url, home / "passwords.json", dags)


@contextmanager
def _alone(home: Path) -> Iterator[None]:
    lock = FileLock(home / "up.lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"Airflow is up already in {home}. Stop it, or set OPE_HOME.") from None
    try:
        yield
    finally:
        lock.release()


def _prepare(home: Path, settings: dict[str, str]) -> None:
    passwords = home / "passwords.json"
    if not passwords.exists():  # Airflow would make one up, and print it into its log
        passwords.touch(mode=0o600)
        passwords.write_text(json.dumps({"admin": secrets.token_urlsafe(12)}))
    output = home / "services" / "migrate.log"
    with output.open("w") as file:
        done = subprocess.run([*AIRFLOW, "db", "migrate"], env=settings, stdout=file, stderr=file)
    if done.returncode:
        raise RuntimeError(f"Airflow's database could not be set up. See {output}.")


def _healthy(url: str) -> bool:
    health = json.loads(answer(f"{url}/api/v2/monitor/health") or "{}")
    parts = ("metadatabase", "scheduler", "dag_processor")
    return all((health.get(part) or {}).get("status") == "healthy" for part in parts)
