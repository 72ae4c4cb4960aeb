"""Files on S3, Google Cloud Storage and Azure, through Arrow's clients."""

import shutil
from contextlib import suppress
from functools import cache
from pathlib import Path

from pyarrow import fs

from ope_jobs.base.errors import InputError
from ope_jobs.spark.files.base import Entry, Files, draft_of, one_per_name, split_uri
from ope_jobs.spark.files.clouds import Access

_CHUNK_BYTES = 2**24


class ObjectFiles(Files):
    """One bucket."""

    def __init__(self, access: Access) -> None:
        self.access = access
        self._client = _client(access.client, access.bucket, *sorted(access.options.items()))

    def __reduce__(self) -> tuple[type, tuple[Access]]:
        """A Spark worker makes its own client, and keeps it from task to task."""
        return ObjectFiles, (self.access,)

    def entry(self, path: str) -> Entry | None:
        info = self._client.get_file_info(self._key(path))
        if info.is_file and not info.size and self.children(path):  # a folder's marker
            info = fs.FileInfo(info.path, fs.FileType.Directory)
        return None if info.type == fs.FileType.NotFound else _entry(path, info)

    def children(self, folder: str) -> list[Entry]:
        # Arrow's client for GCS shows only the folders that have a marker object, which most
        # writers do not make. There the folders are found from all the objects below.
        key, deep = self._key(folder), self.access.client == "GcsFileSystem"
        selector = fs.FileSelector(key, allow_not_found=True, recursive=deep)
        try:
            listed = self._client.get_file_info(selector)
        except NotADirectoryError:
            return []
        found = []
        for info in listed:
            name, inside, _ = info.path[len(key) + 1 :].partition("/")
            if name:
                found.append(
                    fs.FileInfo(f"{key}/{name}", fs.FileType.Directory) if inside else info
                )
        return one_per_name(_entry(folder, info) for info in found)

    def read(self, path: str, limit: int = -1, start: int = 0) -> bytes:
        with self._client.open_input_file(self._key(path)) as file:
            left = file.size() - start
            wanted = left if limit < 0 else min(left, limit)
            return bytes(file.read_at(wanted, start)) if wanted > 0 else b""

    def write(self, path: str, data: bytes) -> None:
        """Arrow empties an Azure blob on opening it, and on any store publishes a cut stream."""
        draft = self._key(draft_of(path))
        try:
            with self._client.open_output_stream(draft, compression=None) as file:
                file.write(data)
            try:
                self._client.move(draft, self._key(path))
            except NotImplementedError:  # Azure without a hierarchical namespace
                self._client.copy_file(draft, self._key(path))
                self._client.delete_file(draft)
        except BaseException:
            with suppress(OSError):
                self._client.delete_file(draft)
            raise

    def remove(self, path: str) -> None:
        with suppress(FileNotFoundError):
            if entry := self.entry(path):
                remove = self._client.delete_dir if entry.is_folder else self._client.delete_file
                remove(self._key(path))

    def download(self, path: str, target: Path) -> None:
        with self._client.open_input_file(self._key(path)) as source, target.open("wb") as file:
            shutil.copyfileobj(source, file, _CHUNK_BYTES)

    def upload(self, source: Path, path: str) -> None:
        with (
            source.open("rb") as file,
            self._client.open_output_stream(self._key(path), compression=None) as target,
        ):
            shutil.copyfileobj(file, target, _CHUNK_BYTES)

    def _key(self, location: str) -> str:
        return "/".join([self.access.bucket, *filter(None, split_uri(location)[1].split("/"))])


def _entry(asked: str, info: fs.FileInfo) -> Entry:
    path = f"{split_uri(asked)[0]}/{info.path.partition('/')[2]}".rstrip("/")
    return Entry.of_store(path, not info.is_file, info.size or 0, (info.mtime_ns or 0) // 10**6)


@cache
def _client(name: str, bucket: str, *options: tuple[str, str | bool]) -> fs.FileSystem:
    chosen = dict(options)
    if name == "S3FileSystem" and "region" not in chosen:
        with suppress(OSError):  # then the SDK's own choice stands
            chosen["region"] = fs.resolve_s3_region(bucket)
    try:
        return getattr(fs, name)(**chosen)
    except (ImportError, TypeError) as error:
        raise InputError(f"This pyarrow cannot open {bucket}: {error}. Upgrade it.") from None
