"""Files on this machine, or on a mount."""

import os
import shutil
from pathlib import Path
from stat import S_ISDIR

from ope_jobs.spark.files.base import Entry, Files, draft_of, local_path


class LocalFiles(Files):
    def find(self, pattern: str) -> list[Entry]:
        return super().find(str(_local(pattern).absolute()))

    def entry(self, path: str) -> Entry | None:
        try:
            stat = _local(path).stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        # A copy can keep a file's size and modification time, but not its change time.
        version = f"{stat.st_size}:{stat.st_mtime_ns}:{stat.st_ctime_ns}"
        return Entry(str(_local(path)), S_ISDIR(stat.st_mode), stat.st_size, stat.st_mtime, version)

    def children(self, folder: str) -> list[Entry]:
        paths = sorted(_local(folder).iterdir()) if _local(folder).is_dir() else []
        return [entry for path in paths if (entry := self.entry(str(path)))]

    def read(self, path: str, limit: int = -1, start: int = 0) -> bytes:
        with _local(path).open("rb") as file:
            file.seek(start)
            return file.read(limit)

    def write(self, path: str, data: bytes) -> None:
        target = _local(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = Path(draft_of(str(target.absolute())))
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


def _local(location: str) -> Path:
    return local_path(location) or Path(location)
