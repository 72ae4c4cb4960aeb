"""Files that Spark cannot unpack, as it goes by a name's ending and lacks some codecs.

On one machine it is given plain copies, which go when it ends.
"""

import bz2
import gzip
import hashlib
import io
import lzma
import shutil
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import Column, SparkSession
from pyspark.sql import functions as F

from ope_jobs.base.errors import InputError
from ope_jobs.spark.files import Entry, Files
from ope_jobs.spark.files.base import split_uri
from ope_jobs.spark.versions import is_local

BROTLI = "brotli"
"""Inside Parquet."""
_NONE = "nothing"
_FOLDER = "ope-unpacked"
_SIGNATURES = {
    b"\x1f\x8b": "gzip",
    **{b"BZh%d1AY&SY" % level: "bzip2" for level in range(1, 10)},
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\xfd7zXZ": "xz",
    b"\x04\x22\x4d\x18": "lz4",
}
_ENDINGS = {".gz": "gzip", ".bz2": "bzip2", ".deflate": "deflate"}  # those that Spark follows
_OPENERS: dict[str, Callable[[Any], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "zstd": partial(pa.CompressedInputStream, compression="zstd"),
    "lz4": partial(pa.CompressedInputStream, compression="lz4"),
    _NONE: lambda stream: stream,
}


def head(files: Files, file: Entry, size: int) -> tuple[bytes, str | None]:
    """The first bytes unpacked, and what they are packed with if Spark would not know."""
    try:
        data, named = files.read(file.path, size), _ENDINGS.get(Path(file.name).suffix, _NONE)
    except PermissionError:
        raise InputError(f"{file.path}: permission denied. Let this user read it.") from None
    with _unpacking(file):
        if named == "deflate":
            return zlib.decompressobj().decompress(data, size), None
        codec = next((name for sign, name in _SIGNATURES.items() if data.startswith(sign)), _NONE)
        if codec != _NONE:
            data = _opened(files, file, codec).read(size)
    return data, None if codec == named else codec


def plain_copy(spark: SparkSession, files: Files, file: Entry, codec: str) -> Entry:
    """It lies below the file's whole path, so `original` can give that back."""
    if not is_local(spark):
        raise InputError(
            f"{file.path} is compressed with {codec}, which Spark cannot read under that name. "
            "Write Parquet with snappy or zstd, and text plain, or gzipped and ending in .gz."
        )
    from pyspark import SparkFiles

    version = hashlib.sha256(f"{file.path} {file.version}".encode()).hexdigest()[:16]
    below = split_uri(file.path)[1].lstrip("/")
    copy = Path(SparkFiles.getRootDirectory(), _FOLDER, version, below, "plain")
    if not copy.exists():
        copy.parent.mkdir(parents=True, exist_ok=True)
        with _unpacking(file), (draft := copy.with_name(uuid.uuid4().hex)).open("wb") as target:
            if codec == BROTLI:
                source = pq.ParquetFile(files.open(file), coerce_int96_timestamp_unit="us")
                with pq.ParquetWriter(target, source.schema_arrow) as writer:
                    for batch in source.iter_batches():
                        writer.write_batch(batch)
            else:
                shutil.copyfileobj(_opened(files, file, codec), target)
        draft.replace(copy)
    return Entry(str(copy), False, copy.stat().st_size, file.modified, file.version)


def original(copy: Column, root: str) -> Column:
    """The URI of the file that was copied, from the copy's."""
    below = F.regexp_extract(copy, rf"/{_FOLDER}/\w+(/.*)/plain$", 1)
    return F.concat(F.lit(root or "file:"), below)


def _opened(files: Files, file: Entry, codec: str) -> Any:
    return _OPENERS[codec](io.BufferedReader(files.open(file), 2**20))


@contextmanager
def _unpacking(file: Entry) -> Iterator[None]:
    try:
        yield
    except (zlib.error, lzma.LZMAError, EOFError, OSError, pa.ArrowInvalid) as error:
        if getattr(error, "errno", None):  # the disk or the network, which is worth a retry
            raise
        raise InputError(f"{file.path} cannot be unpacked ({error}). Copy it again.") from None
