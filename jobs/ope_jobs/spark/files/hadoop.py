"""Files through Spark's JVM, for schemes and settings that only Hadoop knows."""

from typing import Any

from ope_jobs.spark.files.base import Entry, split_uri


class HadoopFiles:
    """Has the connectors and credentials of a classic session."""

    def __init__(self, session: Any) -> None:
        self._jvm = session._jvm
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

    def find(self, pattern: str) -> list[Entry]:
        system, path = self._open(pattern)
        return _entries(pattern, system.globStatus(path) or [])

    def children(self, folder: str) -> list[Entry]:
        system, path = self._open(folder)
        return _entries(folder, system.listStatus(path)) if system.exists(path) else []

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
        from py4j.java_gateway import JavaClass

        # The writer of Spark's streaming logs knows each file system's way to replace a file.
        _, target = self._open(path)
        streaming = self._jvm.org.apache.spark.sql.execution.streaming
        writers = streaming.checkpointing.CheckpointFileManager
        if not isinstance(writers, JavaClass):  # before Spark 4.1
            writers = streaming.CheckpointFileManager
        manager = writers.create(target.getParent(), self._settings)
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


def _entries(asked: str, found: Any) -> list[Entry]:
    """Spelled as asked. Hadoop itself answers hdfs:///logs with hdfs://namenode:8020/logs."""
    root, entries = split_uri(asked)[0], []
    for status in found:
        size, modified = status.getLen(), status.getModificationTime()
        path, version = root + status.getPath().toUri().getPath(), f"{size}:{modified}"
        entries.append(Entry(path, status.isDirectory(), size, modified / 1000, version))
    return sorted(entries, key=lambda entry: entry.path)
