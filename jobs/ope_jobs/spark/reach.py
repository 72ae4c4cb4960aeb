"""Make sure that a Spark which runs elsewhere has our code, and sees our files."""

import re
import uuid
from collections.abc import Iterator
from functools import reduce
from importlib.metadata import version

import pyarrow as pa
from pyspark.sql import SparkSession

from ope_jobs.base.code import code_digest
from ope_jobs.base.errors import InputError
from ope_jobs.base.progress import log
from ope_jobs.spark.files import local_path, spark_path
from ope_jobs.spark.scope import current_scope
from ope_jobs.spark.versions import is_local

_PROBES = 32  # tasks, so that they spread over the machines
_NO_PYTHON = re.compile(
    r"(No module named|PYTHON_VERSION_MISMATCH|PACKAGE_NOT_INSTALLED|Cannot run program).*"
)
_INSTALL = "Install this version of slate-ope, in the same Python, on every machine of the cluster."


def require_our_code(spark: SparkSession) -> None:
    """Workers import the package. It is not sent to them, as its compiled dependencies cannot be.

    With another version there, a night could finish with that version's numbers.
    """

    def report(_: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        # Nested, and with its own imports, it reaches a worker that lacks this module.
        from importlib.metadata import version

        from ope_jobs.base.code import code_digest

        yield pa.record_batch({"code": [code_digest()], "sklearn": [version("scikit-learn")]})

    try:
        job = spark.range(1, numPartitions=1).mapInArrow(report, "code string, sklearn string")
        code, sklearn = job.collect()[0]
    except Exception as error:
        if cause := _NO_PYTHON.search(str(error)):
            raise InputError(f"Spark's workers cannot run: {cause[0]:.300}\n{_INSTALL}") from None
        raise
    if code != code_digest():
        raise InputError(f"Spark's workers have another version of slate-ope. {_INSTALL}")
    if sklearn != (ours := version("scikit-learn")):
        log.warning(
            "Spark's workers have scikit-learn %s, and this machine %s. A model that one of them "
            "fits may fail on the other.",
            sklearn,
            ours,
        )


def require_shared(spark: SparkSession, store: str) -> None:
    """A store on a local path must be the same folder for Spark. Else each machine would keep the
    slates that it wrote, and a night would be read in part."""
    folder, known = local_path(store), current_scope().shared
    if folder is None or store in known or is_local(spark):
        return
    token, seen = uuid.uuid4().hex, []
    folder.mkdir(parents=True, exist_ok=True)
    marker = folder / f"probe-{token}"
    marker.write_text(token)
    try:
        reads = [spark.read.text(spark_path(str(marker)))] * _PROBES
        seen = [row[0] for row in reduce(lambda a, b: a.union(b), reads).collect()]
    except Exception as error:
        if not re.search("PATH_NOT_FOUND|FILE_NOT_EXIST|FileNotFound|Permission", str(error)):
            raise
    finally:
        marker.unlink()
    if seen != [token] * _PROBES:
        raise InputError(
            f"Spark runs on other machines, which do not see the folder {folder}. Set "
            "`store.path` to storage that all of them share, such as s3://bucket/ope."
        )
    known.add(store)
