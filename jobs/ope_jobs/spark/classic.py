"""Start a session with a JVM of its own: locally, on a master, or under spark-submit."""

import os
import shlex
import sys
from collections.abc import Mapping
from pathlib import Path

import pyspark
from pyspark.sql import SparkSession

from ope_jobs.base.home import environment, ope_home
from ope_jobs.spark.java import java_home
from ope_jobs.spark.properties import defaults_file, properties_file
from ope_jobs.spark.settings import is_submitted


def start(settings: Mapping[str, str]) -> SparkSession:
    """The JVM and its workers keep the variables that they start with. This process does not."""
    python = settings.get("spark.pyspark.python") or os.environ.get("PYSPARK_PYTHON")
    variables = {"PYSPARK_PYTHON": python or sys.executable}
    if not is_submitted():
        ope_home().mkdir(parents=True, exist_ok=True)
        variables |= {"JAVA_HOME": str(java_home()), "OPE_SPARK_LOG": str(ope_home() / "spark.log")}
        if settings["spark.master"].startswith("local"):
            variables["SPARK_LOCAL_IP"] = os.environ.get("SPARK_LOCAL_IP", "127.0.0.1")
    with environment(variables):
        _launch_java(settings)
        return SparkSession.builder.config(map=dict(settings)).getOrCreate()


def _launch_java(settings: Mapping[str, str]) -> None:
    """The session's builder would do it with every setting on the command line."""
    given = shlex.split(os.environ.get("PYSPARK_SUBMIT_ARGS", "pyspark-shell"))
    defaults = defaults_file(Path(pyspark.__file__).parent / "bin/spark-submit")
    if "--properties-file" in given:
        at = given.index("--properties-file")
        defaults = Path(given[at + 1])
        del given[at : at + 2]
    with properties_file(settings, defaults) as file:
        arguments = shlex.join(["--properties-file", file, *given])
        with environment({"PYSPARK_SUBMIT_ARGS": arguments}):
            pyspark.SparkContext._ensure_initialized()
