"""Where embedded state lives."""

import os
from pathlib import Path


def ope_home() -> Path:
    return Path(os.environ.get("OPE_HOME") or ".ope").expanduser().resolve()


def quiet_libraries() -> None:
    """Turn telemetry off unless the user has chosen. Call it before importing GX or MLflow."""
    os.environ.setdefault("GX_ANALYTICS_ENABLED", "false")
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
    os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "WARNING")
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
