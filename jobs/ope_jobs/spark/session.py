"""The one Spark session of a process, started when a step first needs it."""

import logging
import os
import sys
import warnings
from typing import TYPE_CHECKING

from ope_jobs.base.home import ope_home
from ope_jobs.config.settings import Spark
from ope_jobs.spark.java import java_home
from ope_jobs.spark.settings import SMALL_INPUT, job_settings, session_settings

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def session(spark: Spark, input_bytes: int | None = None) -> "SparkSession":
    """The running session, or a new one, tuned for a step that reads `input_bytes`."""
    from pyspark.sql import SparkSession

    from ope_jobs.spark.versions import batch_settings

    running = SparkSession.getActiveSession() or _start(spark, input_bytes)
    tuned = job_settings(input_bytes, running.sparkContext.defaultParallelism)
    for key, value in (tuned | batch_settings(running.version)).items():
        if key not in spark.settings:
            running.conf.set(key, value)
    return running


def tasks_done() -> str:
    """How far the running stages are, for a progress line."""
    running = _running()
    if running is None:
        return ""
    tracker = running.sparkContext.statusTracker()
    stages = [info for at in tracker.getActiveStageIds() if (info := tracker.getStageInfo(at))]
    done, total = (sum(getattr(s, n) for s in stages) for n in ("numCompletedTasks", "numTasks"))
    return f", {done} of {total} tasks in this stage" if total else ""


def _running() -> "SparkSession | None":
    module = sys.modules.get("pyspark.sql.session")
    return getattr(getattr(module, "SparkSession", None), "_instantiatedSession", None)


def _start(spark: Spark, input_bytes: int | None) -> "SparkSession":
    from pyspark.sql import SparkSession

    submitted = "PYSPARK_GATEWAY_PORT" in os.environ
    small = input_bytes is not None and input_bytes < SMALL_INPUT
    settings = session_settings(spark, small, submitted)
    python = settings.get("spark.pyspark.python")
    os.environ["PYSPARK_PYTHON"] = python or os.environ.get("PYSPARK_PYTHON", sys.executable)
    if not submitted:
        ope_home().mkdir(parents=True, exist_ok=True)
        os.environ["JAVA_HOME"] = str(java_home())
        os.environ["OPE_SPARK_LOG"] = str(ope_home() / "spark.log")
        if settings["spark.master"].startswith("local"):
            os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")
    # These print each failed query as JSON with a stack, before we can explain the failure.
    for name in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):
        logging.getLogger(name).disabled = True
    return SparkSession.builder.config(map=dict(settings)).getOrCreate()
