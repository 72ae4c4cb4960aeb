"""Files through Spark's JVM, for schemes and settings that only Hadoop knows.

Hadoop has no one way to replace a file. On S3 and GCS a file appears whole when it is closed, so
it is simply written. Elsewhere a finished draft is renamed to `.<name>.next`, and that takes the
file's place. Only HDFS does so in one step. Where the old file must go first, `.next` is read in
its absence, so a writer that stops in between loses nothing.
"""

from contextlib import suppress
from typing import Any

from ope_jobs.spark.files.base import Entry, Files, draft_of, one_per_name, split_uri

_WHOLE_ON_CLOSE = ("s3", "s3a", "s3n", "gs")
_RENAMES_OVER = ("hdfs", "webhdfs", "swebhdfs")


class HadoopFiles(Files):
    """Has the connectors and credentials of a classic session."""

    def __init__(self, session: Any) -> None:
        self._jvm, self._gateway = session._jvm, session.sparkContext._gateway
        self._hadoop = session._jvm.org.apache.hadoop
        self._settings = session._jsparkSession.sessionState().newHadoopConf()

    @classmethod
    def of(cls, session: Any) -> "HadoopFiles | None":
        """None under Spark Connect, which has no JVM on this side."""
        from ope_jobs.spark.versions import is_connect

        return None if is_connect(session) else cls(session)

    def has_connector(self, location: str) -> bool:
        from py4j.protocol import Py4JJavaError

        scheme = location.partition(":")[0]
        try:
            self._hadoop.fs.FileSystem.getFileSystemClass(scheme, self._settings)
        except Py4JJavaError:
            return False
        return True

    def entry(self, path: str) -> Entry | None:
        system, file = self._locate(path)
        return _entry(path, system.getFileStatus(file)) if system.exists(file) else None

    def children(self, folder: str) -> list[Entry]:
        system, path = self._locate(folder)
        found = system.listStatus(path) if system.exists(path) else []
        entries = one_per_name(_entry(folder, status) for status in found)
        return [e for e in entries if e.path != folder.rstrip("/")]  # a file lists itself

    def read(self, path: str, limit: int = -1, start: int = 0) -> bytes:
        system, file = self._locate(path)
        # The file again, in case that `.next` has just taken its place.
        source = next(filter(system.exists, [file, self._next(path), file]), None)
        if source is None:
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
        system, target = self._locate(path)
        scheme = system.getUri().getScheme()
        if scheme in _WHOLE_ON_CLOSE:
            _put(system, target, data)
            return
        draft, finished = self._hadoop.fs.Path(draft_of(path)), self._next(path)
        if system.exists(finished) and not system.exists(target):  # a writer stopped in between
            _rename(system, finished, target)
        system.delete(finished, False)
        try:
            _put(system, draft, data)
            _rename(system, draft, finished)
        except BaseException:
            with suppress(Exception):
                system.delete(draft, False)
            raise
        self._replace(system, finished, target)

    def remove(self, path: str) -> None:
        system, target = self._locate(path)
        system.delete(self._next(path), False)
        system.delete(target, True)

    def _replace(self, system: Any, source: Any, target: Any) -> None:
        if system.getUri().getScheme() in _RENAMES_OVER:
            kind = self._hadoop.fs.Options.Rename
            options = self._gateway.new_array(kind, 1)
            options[0] = kind.OVERWRITE
            context = self._hadoop.fs.FileContext.getFileContext(system.getUri(), self._settings)
            context.rename(source, target, options)
        else:
            system.delete(target, False)
            _rename(system, source, target)

    def _next(self, path: str) -> Any:
        return self._hadoop.fs.Path(draft_of(path, "next"))

    def _locate(self, location: str) -> tuple[Any, Any]:
        path = self._hadoop.fs.Path(location)
        return path.getFileSystem(self._settings), path


def read_options(paths: list[str]) -> dict[str, str]:
    """For Spark's reader. Hadoop cannot name the checksum file of a local name with a colon.

    The session's own settings must stay, as S3A's buffers need the usual local file system.
    """
    if not any(path.startswith("file:") and ":" in path.rpartition("/")[2] for path in paths):
        return {}
    return {
        "fs.file.impl": "org.apache.hadoop.fs.RawLocalFileSystem",
        "fs.file.impl.disable.cache": "true",
    }


def _put(system: Any, path: Any, data: bytes) -> None:
    stream = system.create(path, True)
    try:
        stream.write(data)
    except BaseException:
        with suppress(Exception):  # closing it would publish the part that was written
            stream.abort()
        raise
    stream.close()


def _rename(system: Any, source: Any, target: Any) -> None:
    if not system.rename(source, target):
        raise OSError(f"{source.toString()} could not be renamed to {target.getName()}.")


def _entry(asked: str, status: Any) -> Entry:
    """Spelled as asked. Hadoop itself answers hdfs:///logs with hdfs://namenode:8020/logs."""
    path = split_uri(asked)[0] + status.getPath().toUri().getPath()
    return Entry.of_store(path, status.isDirectory(), status.getLen(), status.getModificationTime())
