"""Read and change a running session's settings, and put them back.

No other module touches `spark.conf`, because a platform may refuse even to show a key.
"""

from contextlib import suppress

from pyspark.sql import SparkSession

from ope_jobs.base.errors import InputError
from ope_jobs.base.progress import log
from ope_jobs.config.settings import Spark
from ope_jobs.spark.settings import (
    ASSUMED,
    CSV_PRUNING,
    NEEDED,
    SQL_SETTINGS,
    chosen_settings,
    job_settings,
)
from ope_jobs.spark.versions import batch_settings, parallelism

_HADOOP = "spark.hadoop."


class Tuning:
    """A platform may refuse any setting. That is an error only if results depend on it."""

    def __init__(self, spark: SparkSession) -> None:
        self.spark = spark
        self._ours = SQL_SETTINGS | batch_settings(spark.version)
        self._asked: dict[str, str] = {}
        self._before: dict[str, str | None] = {}

    def apply(self, config: Spark, input_bytes: int | None) -> None:
        chosen = chosen_settings(config)
        settings = self._ours | job_settings(input_bytes, parallelism(self.spark)) | chosen
        for key, value in settings.items():
            if self._asked.get(key) == value:
                continue
            if not self._set(key, value):
                self._refused(key, value, key in chosen)
            self._asked[key] = value

    def restore(self) -> None:
        while self._before:
            key, value = self._before.popitem()
            # A key that is not set may show another key's value, and must stay unset.
            self.spark.conf.unset(key)
            if value is not None and explicit(self.spark, key) != value:
                self.spark.conf.set(key, value)
        self._asked.clear()

    def _set(self, key: str, value: str) -> bool:
        before = explicit(self.spark, key)
        if before == value:
            return True
        if key.startswith(_HADOOP):  # once Spark runs, Hadoop gets its settings by their own names
            return self._set(key.removeprefix(_HADOOP), value)
        try:
            self.spark.conf.set(key, value)
        except Exception:  # each platform has its own way to say no
            return False
        self._before.setdefault(key, before)
        return True

    def _refused(self, key: str, value: str, chosen: bool) -> None:
        # Where a platform hides a key, nobody can have changed it from Spark's default.
        found = effective(self.spark, key) or ASSUMED.get(key)
        if found is not None and found.lower().removeprefix("etc/") == value.lower():
            return
        if key in NEEDED | ASSUMED:
            raise InputError(
                f"Spark refuses to set {key} to {value}, and the numbers depend on it. "
                "Set it in the cluster's own configuration."
            )
        if chosen:
            log.warning(
                "spark.settings: the running session does not take %s, so it has no effect. "
                "Set it where the session is started.",
                key,
            )


def require_whole_rows(spark: SparkSession, label: str) -> None:
    """Before CSV is read."""
    if (effective(spark, CSV_PRUNING) or "").lower() != "false":
        raise InputError(
            f"{label} cannot be read safely unless {CSV_PRUNING} is false, and in this session it "
            "is not. Set it in the cluster's own configuration, or export the log as Parquet or "
            "JSON."
        )


def explicit(spark: SparkSession, key: str) -> str | None:
    """What somebody set the key to. None if nobody did, or the platform hides it."""
    with suppress(Exception):
        return spark.conf.get(key, None)
    return None


def effective(spark: SparkSession, key: str) -> str | None:
    """The same, or else Spark's default."""
    with suppress(Exception):
        return spark.conf.get(key)
    return None
