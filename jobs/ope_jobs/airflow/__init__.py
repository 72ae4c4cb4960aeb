"""What the DAG files need, and an embedded Airflow to run them in.

DAG files are parsed every few seconds, so these modules import Spark, MLflow and the steps only
inside the functions that tasks call.
"""

from pathlib import Path


def dags_folder() -> Path:
    """Inside the package when it came from a wheel, and `dags/` in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "dags" if (package / "dags").is_dir() else package.parents[1] / "dags"
