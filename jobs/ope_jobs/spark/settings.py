"""Spark's settings: what results depend on, what suits the machine, and what the user chose."""

import os
import re
from math import ceil
from pathlib import Path

import psutil

from ope_jobs.base.errors import InputError
from ope_jobs.base.home import ope_home
from ope_jobs.config.settings import Spark
from ope_jobs.spark import cgroups

MIB = 2**20
_SMALL_INPUT = 16 * MIB  # below this, starting and planning cost more than the work
_THREAD_POOLS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
# A batch job wants throughput, and room to load Spark's classes without a full collection.
_COLLECTOR = "-XX:+UseParallelGC -XX:MetaspaceSize=256m"
_ZONE = "-Duser.timezone=UTC"  # ORC's times are read in Java's zone, whatever the session's
# After each of Spark's periodic collections, give what is free back to the system.
_SHRINK = "-XX:+UseAdaptiveSizePolicyWithSystemGC -XX:MinHeapFreeRatio=10 -XX:MaxHeapFreeRatio=30"
# Optimise only the loops over rows. Spark's planner is large, and is done before that would pay.
_LATE_COMPILER = (
    "-XX:Tier4InvocationThreshold=60000 -XX:Tier4MinInvocationThreshold=8000 "
    "-XX:Tier4CompileThreshold=200000 -XX:Tier4BackEdgeThreshold=400000"
)
# For small nights, optimise nothing. That also shrinks the code cache, which a week would fill.
_QUICK_COMPILER = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m"

NEEDED = {
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.ansi.enabled": "true",  # else SQL in a config turns what it cannot read into nulls
    "spark.sql.legacy.timeParserPolicy": "CORRECTED",
}
"""Results depend on these, and Spark's defaults differ by version or by machine."""
ASSUMED = {
    "spark.sql.ansi.doubleQuotedIdentifiers": "false",
    "spark.sql.ansi.enforceReservedKeywords": "false",
    "spark.sql.caseSensitive": "false",
    "spark.sql.execution.arrow.useLargeVarTypes": "false",
    "spark.sql.files.ignoreCorruptFiles": "false",
    "spark.sql.files.ignoreMissingFiles": "false",
    "spark.sql.json.enablePartialResults": "true",
    "spark.sql.parquet.binaryAsString": "false",
    "spark.sql.parquet.inferTimestampNTZ.enabled": "true",
    "spark.sql.parquet.int96AsTimestamp": "true",
    "spark.sql.parquet.writeLegacyFormat": "false",
    "spark.sql.parser.escapedStringLiterals": "false",
    "spark.sql.parser.quotedRegexColumnNames": "false",
    "spark.sql.retainGroupColumns": "true",
    "spark.sql.timestampType": "TIMESTAMP_LTZ",
}
"""Results depend on these too. They are Spark's defaults, but a cluster's own may differ."""
CSV_PRUNING = "spark.sql.csv.parser.columnPruning.enabled"
_FOR_SOME_LOGS = {
    # With pruning, a CSV row that has too few or too many cells passes unnoticed.
    CSV_PRUNING: "false",
    # Without these two, Spark refuses the files that need them.
    "spark.sql.legacy.javaCharsets": "true",
    "spark.sql.legacy.parquet.nanosAsLong": "true",
}
"""Where a platform refuses one of these, the reader that depends on it says so."""
_FOR_SPEED = {
    # The defaults of these two are sized for flat rows, not for slates with their candidates.
    "spark.sql.parquet.columnarReaderBatchSize": "1024",
    "spark.sql.inMemoryColumnarStorage.batchSize": "256",
    "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
    "spark.sql.codegen.hugeMethodLimit": "8000",  # Java never compiles a longer method
}
SQL_SETTINGS = NEEDED | ASSUMED | _FOR_SOME_LOGS | _FOR_SPEED
"""What a running session can be given."""
_AT_START = {
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    # Tallies by segment can pass the default of 1 GiB. They stream through the JVM to Python.
    "spark.driver.maxResultSize": "0",
    "spark.sql.artifact.isolation.enabled": "false",  # else no generated code is ever reused
    "spark.python.sql.dataFrameDebugging.enabled": "false",
    **{f"spark.executorEnv.{pool}": "1" for pool in _THREAD_POOLS},
    # Else the C library hands each batch's arrays back to the system, and faults them in anew.
    "spark.executorEnv.MALLOC_TRIM_THRESHOLD_": str(256 * MIB),
    "spark.executorEnv.MALLOC_MMAP_THRESHOLD_": str(31 * MIB),
}


def cores() -> int:
    """Those that this process may use: the machine's, or its container's share of them."""
    found = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ceil(min(found or 1, cgroups.cores()))


def memory() -> int:
    """Bytes that this process may use: the machine's, or its container's."""
    return int(min(psutil.virtual_memory().total, cgroups.memory()))


def submit_settings(spark: Spark) -> dict[str, str]:
    """Under spark-submit, the master and Java's options are the command's to choose."""
    return SQL_SETTINGS | _AT_START | chosen_settings(spark)


def session_settings(spark: Spark, input_bytes: int | None) -> dict[str, str]:
    """To start a session, sized for this machine."""
    if is_submitted():
        return submit_settings(spark)
    settings, chosen = SQL_SETTINGS | _AT_START, chosen_settings(spark)
    # A task's JVM share and its Python worker need about 1.5 GiB together.
    tasks = max(1, min(cores(), memory() // (1536 * MIB) - 1))
    heap = max(1024, min(memory() // MIB * 2 // 5, 1536 + 1024 * tasks))
    logging = Path(__file__).with_name("log4j2.properties").as_uri()
    java = [f"-Dlog4j2.configurationFile={logging}", _COLLECTOR, _ZONE]
    if _is_small(input_bytes):
        java.append(_QUICK_COMPILER)
    else:
        java += [_LATE_COMPILER, _SHRINK, f"-Xmn{min(256 * tasks, heap // 3)}m"]
        # Left alone, Java lets dead batches fill the whole heap before it collects them.
        settings["spark.cleaner.periodicGC.interval"] = "15s"
    settings |= {
        "spark.app.name": "slate-ope",
        "spark.master": chosen.get("spark.master") or spark.master or f"local[{tasks}]",
        "spark.driver.memory": f"{heap}m",
        "spark.driver.defaultJavaOptions": " ".join(java),
        "spark.executor.defaultJavaOptions": _ZONE,
        "spark.sql.warehouse.dir": str(ope_home() / "warehouse"),
    }
    if settings["spark.master"].startswith("local"):
        settings |= {"spark.driver.host": "127.0.0.1", "spark.driver.bindAddress": "127.0.0.1"}
    return settings | chosen


def is_submitted() -> bool:
    """Whether spark-submit started this process."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def _is_small(input_bytes: int | None) -> bool:
    return input_bytes is not None and input_bytes < _SMALL_INPUT


def chosen_settings(spark: Spark) -> dict[str, str]:
    return {key: expand(f"spark.settings.{key}", value) for key, value in spark.settings.items()}


def job_settings(input_bytes: int | None, tasks: int) -> dict[str, str]:
    """For one step, from the size of its files, if known, and the `tasks` that run at once."""
    small = _is_small(input_bytes)
    by_size = 200 if input_bytes is None else input_bytes // (64 * MIB)
    waves = max(2, -(-by_size // tasks))
    return {
        "spark.sql.shuffle.partitions": str(1 if small else waves * tasks),
        # Else one small file is cut in two, and a second Python worker starts for the empty half.
        "spark.sql.files.minPartitionNum": str(1 if small else tasks),
        "spark.sql.adaptive.enabled": str(not small).lower(),
        "spark.sql.codegen.wholeStage": str(not small).lower(),
    }


def expand(key: str, value: str | bool) -> str:
    """The value of the config's `key`, with each `${NAME}` read from the environment."""
    if isinstance(value, bool):
        return str(value).lower()

    def read(match: re.Match[str]) -> str:
        if match[1] not in os.environ:
            raise InputError(f"{key} needs the variable {match[1]}. Export it.")
        return os.environ[match[1]]

    return re.sub(r"\$\{(\w+)\}", read, value)
