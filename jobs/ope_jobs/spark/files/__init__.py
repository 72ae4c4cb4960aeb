"""Files on this machine, on an object store, or wherever Hadoop reaches, behind one interface."""

from ope_jobs.spark.files.base import Entry, Files, local_path, spark_path
from ope_jobs.spark.files.choice import files_at
from ope_jobs.spark.files.local import LocalFiles

__all__ = ["Entry", "Files", "LocalFiles", "files_at", "local_path", "spark_path"]
