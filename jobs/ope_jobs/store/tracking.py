"""The MLflow store: the user's server, or SQLite under OPE_HOME."""

import os
import re
from typing import TYPE_CHECKING

from filelock import FileLock

from ope_jobs.base.errors import InputError
from ope_jobs.base.home import ope_home, quiet_libraries
from ope_jobs.base.redact import redact_logs
from ope_jobs.store.database import admit_sqlalchemy, embedded_database, migrate

if TYPE_CHECKING:
    from mlflow import MlflowClient

_WRONG_NAME = ("INVALID_PARAMETER_VALUE", "RESOURCE_DOES_NOT_EXIST", "NOT_FOUND")


def tracking_uri() -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{embedded_database()}"


def is_server() -> bool:
    """Whether the store is a server, with a UI and a place for artifacts, and not a database."""
    return not tracking_uri().startswith(("sqlite", "postgresql", "mysql", "mssql"))


def is_databricks() -> bool:
    return tracking_uri().startswith("databricks")


def connect() -> "MlflowClient":
    quiet_libraries()
    redact_logs()
    # MLflow's own seven retries wait four minutes for a server that is down.
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "3")
    from mlflow import MlflowClient
    from mlflow.exceptions import MlflowException

    if not is_server():
        admit_sqlalchemy()
    ope_home().mkdir(parents=True, exist_ok=True)
    with FileLock(ope_home() / "mlflow.lock"):  # two that create the schema at once break it
        try:
            client = MlflowClient(tracking_uri())
        except MlflowException as error:
            if os.environ.get("MLFLOW_TRACKING_URI") or "out-of-date database" not in str(error):
                raise
            migrate(embedded_database())
            client = MlflowClient(tracking_uri())
        client.search_experiments(max_results=1)
    return client


def experiment_id(client: "MlflowClient", name: str) -> str:
    """The experiment of that name, made on first use."""
    from mlflow.exceptions import MlflowException

    if is_databricks() and not name.startswith("/"):
        raise InputError(
            f"Databricks names an experiment by a path in the workspace, not {name!r}. Set "
            f"`mlflow.experiment`, such as /Shared/{name}."
        )
    experiment = client.get_experiment_by_name(name)
    if experiment is None:
        # A database would put the artifacts in the current folder.
        folder = re.sub(r"[^\w.-]|^\.", "_", name, flags=re.ASCII)
        location = None if is_server() else (ope_home() / "artifacts" / folder).as_uri()
        try:
            return str(client.create_experiment(name, artifact_location=location))
        except MlflowException as error:
            # Another worker, or a repeat of this request, may have made it.
            experiment = client.get_experiment_by_name(name)
            if experiment is None and error.error_code in _WRONG_NAME:
                raise InputError(
                    f"The MLflow experiment {name!r} cannot be made: {error}. Make its folder, or "
                    "set `mlflow.experiment` to another."
                ) from None
            if experiment is None:
                raise
    if experiment.lifecycle_stage != "active":
        raise InputError(
            f"The MLflow experiment {name!r} was deleted. Restore it with `mlflow experiments "
            f"restore -x {experiment.experiment_id}`, or set `mlflow.experiment` to another."
        )
    return str(experiment.experiment_id)
