"""MLflow's UI for the embedded store, on loopback."""

import os
import sys

from ope_jobs.base.home import ope_home
from ope_jobs.base.services import Services
from ope_jobs.store.tracking import connect, tracking_uri


def start_server(services: Services, port: int) -> str:
    """Returns its address. It is up once `<address>/health` answers."""
    connect()  # creates the database, which two processes must not do at once
    command = [sys.executable, "-P", "-m", "mlflow", "server", "--workers", "1"]
    command += ["--host", "127.0.0.1", "--port", str(port), "--no-serve-artifacts"]
    command += ["--default-artifact-root", str(ope_home() / "artifacts")]
    settings = {
        "MLFLOW_BACKEND_STORE_URI": tracking_uri(),  # an argument would show its password in ps
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",  # saves gigabytes of idle workers
        "MLFLOW_MODEL_CATALOG_URI": "",  # or it fetches a price list
    }
    services.start("mlflow", command, os.environ | settings)
    return f"http://127.0.0.1:{port}"
