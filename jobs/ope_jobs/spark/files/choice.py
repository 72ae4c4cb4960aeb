"""Which client reaches a location. A JVM is started only where nothing else would do the same."""

import os
import re
from contextlib import suppress
from pathlib import Path

from ope_jobs.base.errors import InputError
from ope_jobs.config.settings import Spark
from ope_jobs.spark.files.base import Files, local_path
from ope_jobs.spark.files.clouds import JAVA_OPTIONS, KEY_STORE, Access, access_to
from ope_jobs.spark.files.hadoop import HadoopFiles
from ope_jobs.spark.files.local import LocalFiles
from ope_jobs.spark.scope import current_scope
from ope_jobs.spark.session import running, session
from ope_jobs.spark.settings import expand

_FOR_STORES = ("fs.", "google.cloud.", KEY_STORE, JAVA_OPTIONS)
_MACHINE_FILES = (
    ("SPARK_CONF_DIR", "."),
    ("SPARK_HOME", "conf"),
    ("HADOOP_CONF_DIR", "."),
    ("YARN_CONF_DIR", "."),
)


def files_at(location: str, spark: Spark) -> Files:
    if local_path(location):
        return LocalFiles()
    access = cloud_access(location, spark)
    if access is None or access.hadoop_only:
        return _hadoop_alone(location, spark, access)
    # A platform's own settings may name another endpoint or identity, and only its JVM has them.
    if _is_someone_elses() or _set_on_this_machine(access.prefixes):
        hadoop = _hadoop(spark)
        if hadoop and hadoop.has_connector(location):
            return hadoop
    from ope_jobs.spark.files.objects import ObjectFiles

    return ObjectFiles(access)


def cloud_access(location: str, spark: Spark) -> Access | None:
    settings = {
        name: expand(f"spark.settings.{key}", value)
        for key, value in spark.settings.items()
        if (name := key.removeprefix("spark.hadoop.")).startswith(_FOR_STORES)
    }
    return access_to(location, settings)


def no_connector(location: str) -> str:
    scheme = location.partition(":")[0]
    hint = " Hadoop's connector calls it s3a://." if scheme == "s3" else ""
    return f"Spark has no connector for {scheme}://. Name its jars in `spark.settings`.{hint}"


def _hadoop_alone(location: str, spark: Spark, access: Access | None) -> HadoopFiles:
    why = f"knows the setting {access.hadoop_only[0]}" if access else "knows its scheme"
    hadoop = _hadoop(spark)
    if hadoop is None:
        raise InputError(
            f"{location}: only Hadoop {why}, and Spark Connect has no way to it. Use S3, GCS, "
            "Azure or a mount that both sides see, or a `table` for logs."
        )
    if not hadoop.has_connector(location):
        raise InputError(f"{location}: only Hadoop {why}. {no_connector(location)}")
    return hadoop


def _hadoop(spark: Spark) -> HadoopFiles | None:
    """None under Spark Connect."""
    found = current_scope().given or (None if spark.remote else running())
    if found is None and (spark.remote or os.environ.get("SPARK_REMOTE")):
        return None
    return HadoopFiles.of(found or session(spark))


def _is_someone_elses() -> bool:
    """Whether the session is a notebook's, or spark-submit's."""
    scope = current_scope()
    return bool(scope.given or (scope.hosted and running()) or "PYSPARK_GATEWAY_PORT" in os.environ)


def _set_on_this_machine(prefixes: tuple[str, ...]) -> bool:
    setting = re.compile(rf"^[^#\n]*({'|'.join(map(re.escape, prefixes))})", re.MULTILINE)
    folders = [
        Path(os.environ[name], below) for name, below in _MACHINE_FILES if name in os.environ
    ]
    for folder in folders:
        for name in ("spark-defaults.conf", "core-site.xml"):
            with suppress(OSError):
                if setting.search((folder / name).read_text(errors="replace")):
                    return True
    return False
