"""A file of any file system, as Arrow reads one."""

import io

from ope_jobs.spark.files.base import Entry, Files


class Reading(io.RawIOBase):
    def __init__(self, files: Files, file: Entry) -> None:
        self._files, self._file, self._at = files, file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._file.size)[whence]
        return self._at

    def read(self, size: int = -1) -> bytes:
        data = self._files.read(self._file.path, size, self._at)
        self._at += len(data)
        return data
