"""Read stored Parquet with Arrow, where Spark's reader would cost more than the work."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from math import ceil

import pyarrow as pa
import pyarrow.parquet as pq

from ope_jobs.spark.files import Entry, Files
from ope_jobs.store.nights import Folder

_THREADS = 16  # object stores answer slowly, but many requests at once
_BATCH_BYTES, _BATCH_ROWS = 32 * 2**20, 16_384
Keys = Callable[[int, int], bool]
"""Whether any slate is wanted whose key lies between two."""


def parts(folder: Folder) -> list[Entry]:
    return [file for file in folder.files.children(folder.path) if file.name.startswith("part-")]


def read_columns(folder: Folder, names: list[str]) -> list[pa.Table]:
    """A table for each file."""

    def read(file: Entry) -> pa.Table:
        return pq.ParquetFile(folder.files.open(file)).read(names, use_threads=False)

    with ThreadPoolExecutor(_THREADS) as pool:
        return list(pool.map(read, parts(folder)))


def read_batches(
    files: Files, file: Entry, without: list[str], wanted: Keys
) -> Iterator[pa.RecordBatch]:
    """Of the row groups that may hold a wanted key."""
    parquet = pq.ParquetFile(files.open(file), buffer_size=2**22, pre_buffer=False)
    names = [name for name in parquet.schema_arrow.names if name not in without]
    key = [column.path for column in parquet.schema].index("key")
    for at, group in enumerate(map(parquet.metadata.row_group, range(parquet.num_row_groups))):
        known = group.column(key).statistics
        if group.num_rows and (not (known and known.has_min_max) or wanted(known.min, known.max)):
            batches = group.total_byte_size // _BATCH_BYTES + 1
            rows = min(ceil(group.num_rows / batches), _BATCH_ROWS)
            yield from parquet.iter_batches(rows, [at], names, use_threads=False)
