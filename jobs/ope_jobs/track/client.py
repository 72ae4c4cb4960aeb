"""The MLflow store: the user's server, or SQLite under OPE_HOME."""

import os
from typing import TYPE_CHECKING

from filelock import FileLock

from ope_jobs.errors import InputError
from ope_jobs.home import ope_home, quiet_libraries

if TYPE_CHECKING:
    from mlflow import MlflowClient


def tracking_uri() -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{ope_home() / 'mlflow.db'}"


def connect() -> "MlflowClient":
    quiet_libraries()
    # MLflow's own seven retries wait four minutes for a server that is down.
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "3")
    from mlflow import MlflowClient

    with _setup_lock():
        client = MlflowClient(tracking_uri())
        client.search_experiments(max_results=1)
    return client


def experiment_id(client: "MlflowClient", name: str) -> str:
    """The experiment of that name, made on first use."""
    with _setup_lock():
        experiment = client.get_experiment_by_name(name)
        if experiment is None:
            # A server places artifacts itself. A database would put them in the current folder.
            embedded = tracking_uri().startswith("sqlite:")
            location = (ope_home() / "artifacts" / name).as_uri() if embedded else None
            return str(client.create_experiment(name, artifact_location=location))
    if experiment.lifecycle_stage != "active":
        raise InputError(
            f"The MLflow experiment {name!r} was deleted. Restore it with `mlflow experiments "
            f"restore -x {experiment.experiment_id}`, or give the config another `name`."
        )
    return str(experiment.experiment_id)


def _setup_lock() -> FileLock:
    """Two processes that create the SQLite schema at once break it."""
    ope_home().mkdir(parents=True, exist_ok=True)
    return FileLock(ope_home() / "mlflow.lock")
