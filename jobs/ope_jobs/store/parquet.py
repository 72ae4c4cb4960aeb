"""Read stored Parquet with Arrow, where Spark's reader would cost more than the work."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pyarrow.parquet as pq

from ope_jobs.spark.files import Entry, Files
from ope_jobs.spark.files.reading import Reading
from ope_jobs.store.nights import Folder

_THREADS = 16  # object stores answer slowly, but many requests at once
_BATCH_BYTES, _BATCH_ROWS = 24 * 2**20, 16_384


def parts(folder: Folder) -> list[Entry]:
    return [file for file in folder.files.children(folder.path) if file.name.startswith("part-")]


def read_columns(folder: Folder, names: list[str]) -> list[pa.Table]:
    """A table for each file."""

    def read(file: Entry) -> pa.Table:
        return pq.ParquetFile(Reading(folder.files, file)).read(names, use_threads=False)

    with ThreadPoolExecutor(_THREADS) as pool:
        return list(pool.map(read, parts(folder)))


def read_batches(files: Files, file: Entry, without: list[str]) -> Iterator[pa.RecordBatch]:
    parquet = pq.ParquetFile(Reading(files, file), buffer_size=2**22, pre_buffer=False)
    names = [name for name in parquet.schema_arrow.names if name not in without]
    rows = -(-parquet.metadata.num_rows // (file.size // _BATCH_BYTES + 1))
    return parquet.iter_batches(max(min(rows, _BATCH_ROWS), 1), columns=names, use_threads=False)
