"""Run a step through spark-submit, with the driver on this worker."""

import os
import shutil
import sys
from datetime import date
from functools import partial
from importlib.metadata import version
from pathlib import Path

from ope_jobs.airflow.surfaces import Surface
from ope_jobs.base.errors import InputError
from ope_jobs.base.progress import log
from ope_jobs.base.services import run_command
from ope_jobs.spark.java import java_home
from ope_jobs.spark.properties import defaults_file, properties_file
from ope_jobs.spark.settings import submit_settings

_APPLICATION = Path(__file__).parents[1] / "__main__.py"


def submit_step(surface: Surface, day: date, step: str) -> None:
    """Raises what the step would raise in this process, as far as its exit status tells."""
    config = surface.config
    program, *options = config.schedule.spark_submit
    found = _find(program)
    settings = submit_settings(config.spark)
    if config.spark.master:
        settings.setdefault("spark.master", config.spark.master)
    environment = {
        "PYSPARK_PYTHON": sys.executable,
        **os.environ,
        "JAVA_HOME": str(java_home()),
        "PYSPARK_DRIVER_PYTHON": sys.executable,
        "PYTHONSAFEPATH": "1",  # or our modules beside the application would hide libraries
    }
    loads_defaults = not version("pyspark").startswith("3.")
    with properties_file(settings, None if loads_defaults else defaults_file(Path(found))) as file:
        command = [found, "--properties-file", file]
        if loads_defaults:
            command.append("--load-spark-defaults")
        command += [*options, str(_APPLICATION), "step", str(surface.path), step, f"--date={day}"]
        run_command("spark-submit", command, environment, partial(log.info, "%s"), "its output")


def _find(program: str) -> str:
    found = shutil.which(program) or shutil.which(program, path=Path(sys.executable).parent)
    if found is None:
        raise InputError(
            f"schedule.spark_submit: no program {program!r} on this worker. Give its full path, "
            "and any options as further items of a list."
        )
    return found
