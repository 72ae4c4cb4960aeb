"""An Airflow home of our own under OPE_HOME, on SQLite and loopback."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path

from ope_jobs.airflow import dags_folder
from ope_jobs.base.errors import InputError
from ope_jobs.base.home import ope_home

AIRFLOW = (sys.executable, "-P", "-m", "airflow")


def environment(home: Path, configs: Path) -> dict[str, str]:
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
