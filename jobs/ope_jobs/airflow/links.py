"""Links from Airflow's pages to MLflow's."""

import os
from urllib.parse import urlsplit

from ope_jobs.store.tracking import connect, tracking_uri

_EMBEDDED_UI = "http://127.0.0.1:5000"


def run_url(run_id: str) -> str:
    """The run's page, at the address by which people reach MLflow, without any password."""
    address = urlsplit(os.environ.get("OPE_MLFLOW_URL") or tracking_uri())
    base = _EMBEDDED_UI
    if address.scheme in ("http", "https"):
        base = f"{address.scheme}://{address.netloc.rpartition('@')[2]}{address.path.rstrip('/')}"
    return f"{base}/#/experiments/{connect().get_run(run_id).info.experiment_id}/runs/{run_id}"
