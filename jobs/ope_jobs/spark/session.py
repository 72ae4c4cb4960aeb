"""The Spark session that a step uses: the caller's, a server's, or one started on first need."""

import os
import sys
import warnings
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING

from ope_jobs.base.home import environment
from ope_jobs.base.progress import busy
from ope_jobs.config.settings import Spark
from ope_jobs.spark.scope import Scope, current_scope

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from ope_jobs.spark.tuning import Tuning


def session(spark: Spark, input_bytes: int | None = None) -> "SparkSession":
    """Tuned for a step that reads `input_bytes`, until the scope ends."""
    from ope_jobs.spark.reach import require_our_code
    from ope_jobs.spark.tuning import Tuning
    from ope_jobs.spark.versions import is_local

    scope = current_scope()
    _quiet()
    found = scope.given or _find(scope, spark, input_bytes)
    if scope.tuning and scope.tuning.spark is found:
        scope.tuning.apply(spark, input_bytes)
        return found
    tuning = Tuning(found)
    if found not in scope.connections.values():  # those are closed, with their settings
        scope.undo.callback(_restore, tuning)
    _direct_pyspark(found, scope.undo)
    tuning.apply(spark, input_bytes)
    if not (is_local(found) and _runs_this_python(found, scope.undo)):
        require_our_code(found)
    scope.tuning, scope.shared = tuning, set()
    return found


def running() -> "SparkSession | None":
    """The session that is in use, or that would be. This starts nothing, and imports nothing."""
    scope = current_scope()
    module = sys.modules.get("pyspark.sql.session")
    classic = getattr(getattr(module, "SparkSession", None), "_instantiatedSession", None)
    return scope.given or (scope.tuning.spark if scope.tuning else classic)


def tasks_done() -> str:
    """How far the running stages are, for a progress line."""
    spark = running()
    if spark is None or current_scope().tuning is None:
        return ""
    from ope_jobs.spark.versions import is_connect

    if is_connect(spark):
        return ""
    tracker = spark.sparkContext.statusTracker()
    stages = [info for at in tracker.getActiveStageIds() if (info := tracker.getStageInfo(at))]
    done, total = (sum(getattr(s, n) for s in stages) for n in ("numCompletedTasks", "numTasks"))
    return f", {done} of {total} tasks in this stage" if total else ""


def _find(scope: Scope, spark: Spark, input_bytes: int | None) -> "SparkSession":
    from pyspark.sql import SparkSession

    from ope_jobs.spark.classic import start
    from ope_jobs.spark.connect import connected
    from ope_jobs.spark.settings import session_settings

    if not spark.remote and (active := SparkSession.getActiveSession()):
        return active
    remote = spark.remote or os.environ.get("SPARK_REMOTE")
    if not remote:
        with busy("starting Spark"):
            return start(session_settings(spark, input_bytes))
    if remote not in scope.connections:
        scope.connections[remote] = scope.undo.enter_context(connected(remote, spark, input_bytes))
    return scope.connections[remote]


def _direct_pyspark(spark: "SparkSession", undo: ExitStack) -> None:
    """`pyspark.sql.functions` builds columns for one kind of session, which this variable names."""
    from ope_jobs.spark.versions import is_connect

    mode = "1" if is_connect(spark) else None
    undo.enter_context(environment({"SPARK_CONNECT_MODE_ENABLED": mode}))


def _runs_this_python(spark: "SparkSession", undo: ExitStack) -> bool:
    """Unless told, a local session's workers run the `python3` on PATH, which may lack us."""
    context = spark.sparkContext
    if context.pythonExec == "python3":
        undo.callback(setattr, context, "pythonExec", context.pythonExec)
        context.pythonExec = sys.executable
    return context.pythonExec == sys.executable


def _restore(tuning: "Tuning") -> None:
    with suppress(Exception):  # Spark has ended, and the step's own error says why
        tuning.restore()


def _quiet() -> None:
    from ope_jobs.spark.versions import query_loggers

    warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")
    for logger in query_loggers():  # they would speak before we can explain the failure
        logger.disabled = True
