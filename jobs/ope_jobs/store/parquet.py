"""Read stored Parquet on the driver, where a Spark job would cost more than the work."""

from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pyarrow.parquet as pq

from ope_jobs.spark.files import Entry
from ope_jobs.spark.files.reading import Reading
from ope_jobs.store.nights import Folder

_THREADS = 16  # object stores answer slowly, but many requests at once


def read_columns(folder: Folder, names: list[str], *, others: bool = False) -> list[pa.Table]:
    """A table for each file, of the named columns or of all the `others`."""

    def read(file: Entry) -> pa.Table:
        parquet = pq.ParquetFile(Reading(folder.files, file))
        wanted = [name for name in parquet.schema_arrow.names if (name in names) != others]
        return parquet.read(wanted, use_threads=False)

    files = [file for file in folder.files.children(folder.path) if file.name.startswith("part-")]
    with ThreadPoolExecutor(_THREADS) as pool:
        return list(pool.map(read, files))
