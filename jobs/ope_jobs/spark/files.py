"""Files on this machine, or on any file system that Spark can reach, behind one small interface."""

import glob
import os
import re
import shutil
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import unquote, urlparse

from ope_jobs.config.settings import Spark


@dataclass(frozen=True)
class Entry:
    path: str
    is_folder: bool
    size: int
    modified: float
    version: str
    """Changes whenever the content may have."""

    @property
    def name(self) -> str:
        return self.path.rstrip("/").rpartition("/")[2]


class Files(Protocol):
    def find(self, pattern: str) -> list[Entry]:
        """The entry at a path, or those that match a glob."""

    def children(self, folder: str) -> list[Entry]:
        """A folder's entries, in order of name; none if it does not exist."""

    def read(self, path: str, limit: int = -1, start: int = 0) -> bytes:
        """Up to `limit` bytes from `start`. Raises FileNotFoundError."""

    def write(self, path: str, data: bytes) -> None:
        """Replace the file at once: a reader sees the old content or the new, never a part."""

    def remove(self, path: str) -> None:
        """Remove a file or a whole folder, if it is there."""


def files_at(location: str, spark: Spark) -> Files:
    return LocalFiles() if local_path(location) else HadoopFiles(spark)


def local_path(location: str) -> Path | None:
    if location.startswith("file:"):
        return Path(unquote(urlparse(location).path))
    return Path(location) if location.startswith("/") else None


def spark_path(location: str, *, escape: bool = True) -> str:
    """The location as Spark must be told it: never on its default file system, never a glob."""
    local = local_path(location)
    text = f"file:{local}" if local else location
    return re.sub(r"([\[\]{}*?\\])", r"\\\1", text) if escape else text


class LocalFiles:
    def find(self, pattern: str) -> list[Entry]:
        path = _local(pattern)
        matches = [path] if path.exists() else glob.glob(str(path), recursive=True)  # noqa: PTH207
        return self._entries(sorted(map(Path, matches)))

    def children(self, folder: str) -> list[Entry]:
        path = _local(folder)
        return self._entries(sorted(path.iterdir())) if path.is_dir() else []

    def read(self, path: str, limit: int = -1, start: int = 0) -> bytes:
        with _local(path).open("rb") as file:
            file.seek(start)
            return file.read(limit)

    def write(self, path: str, data: bytes) -> None:
        target = _local(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
        try:
            with draft.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)

    def remove(self, path: str) -> None:
        target = _local(path)
        if target.is_dir():
            shutil.rmtree(target, ignore_errors=True)
        else:
            target.unlink(missing_ok=True)

    @staticmethod
    def _entries(paths: list[Path]) -> list[Entry]:
        entries = []
        for path in paths:
            try:
                stat = path.stat()
            except FileNotFoundError:  # removed since it was listed
                continue
            # A copy can keep a file's size and modification time, but not its change time.
            version = f"{stat.st_size}:{stat.st_mtime_ns}:{stat.st_ctime_ns}"
            entries.append(Entry(str(path), path.is_dir(), stat.st_size, stat.st_mtime, version))
        return entries


def _local(location: str) -> Path:
    return local_path(location) or Path(location)


class HadoopFiles:
    """Goes through Spark's JVM, so the connectors and credentials are those of `spark.settings`."""

    def __init__(self, spark: Spark) -> None:
        from pyspark.sql import SparkSession

        from ope_jobs.spark.session import session

        running: Any = SparkSession.getActiveSession() or session(spark)
        self._jvm = running._jvm
        self._hadoop = running._jvm.org.apache.hadoop
        self._settings = running._jsparkSession.sessionState().newHadoopConf()

    def find(self, pattern: str) -> list[Entry]:
        system, path = self._open(pattern)
        return self._entries(system.globStatus(path) or [])

    def children(self, folder: str) -> list[Entry]:
        system, path = self._open(folder)
        return self._entries(system.listStatus(path)) if system.exists(path) else []

    def read(self, path: str, limit: int = -1, start: int = 0) -> bytes:
        system, source = self._open(path)
        if not system.exists(source):
            raise FileNotFoundError(path)
        size = system.getFileStatus(source).getLen() - start
        stream = system.open(source)
        try:
            stream.seek(start)
            wanted = size if limit < 0 else min(size, limit)
            return bytes(self._jvm.org.apache.commons.io.IOUtils.toByteArray(stream, wanted))
        finally:
            stream.close()

    def write(self, path: str, data: bytes) -> None:
        # The writer of Spark's streaming logs knows each file system's way to replace a file.
        _, target = self._open(path)
        streaming = self._jvm.org.apache.spark.sql.execution.streaming.checkpointing
        manager = streaming.CheckpointFileManager.create(target.getParent(), self._settings)
        manager.mkdirs(target.getParent())
        stream = manager.createAtomic(target, True)
        try:
            stream.write(data)
        except BaseException:
            stream.cancel()
            raise
        stream.close()

    def remove(self, path: str) -> None:
        system, target = self._open(path)
        system.delete(target, True)

    def _open(self, location: str) -> tuple[Any, Any]:
        path = self._hadoop.fs.Path(location)
        return path.getFileSystem(self._settings), path

    @staticmethod
    def _entries(found: Any) -> list[Entry]:
        entries = []
        for status in found:
            size, modified = status.getLen(), status.getModificationTime()
            path, version = status.getPath().toString(), f"{size}:{modified}"
            entries.append(Entry(path, status.isDirectory(), size, modified / 1000, version))
        return sorted(entries, key=lambda entry: entry.path)
