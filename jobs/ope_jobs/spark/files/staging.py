"""Local mode reads and writes an object store through copies, where it has no connector for it.

PySpark ships none. The copies lie in OPE_HOME, and go when the night or the process ends.
"""

import atexit
import re
import shutil
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock, Timeout

from ope_jobs.base.errors import InputError
from ope_jobs.base.home import ope_home
from ope_jobs.spark.files.base import Entry, Files
from ope_jobs.spark.files.choice import no_connector
from ope_jobs.spark.files.hadoop import HadoopFiles
from ope_jobs.spark.files.local import LocalFiles

if TYPE_CHECKING:
    from ope_jobs.spark.files.objects import ObjectFiles

_THREADS = 8
_copied: dict[Path, str] = {}
"""The version of each copy of a file."""
_whole: set[Path] = set()
"""The copies of folders that never change."""


class Stage:
    def __init__(self, files: "ObjectFiles") -> None:
        self._files, self._root = files, _own_folder(ope_home() / "staged")[0]

    @classmethod
    def needed(cls, session: Any, files: Files, location: str) -> "Stage | None":
        """None where Spark reaches the location itself."""
        if isinstance(files, LocalFiles):
            return None
        from ope_jobs.spark.files.objects import ObjectFiles

        hadoop = HadoopFiles.of(session)
        if not isinstance(files, ObjectFiles) or not hadoop or hadoop.has_connector(location):
            return None
        if not session.sparkContext.master.startswith("local"):
            raise InputError(f"{location}: {no_connector(location)}")
        return cls(files)

    def path(self, location: str) -> Path:
        names = location.replace("://", "/", 1).split("/")
        if ".." in names:
            raise InputError(f"{location} has `..` in its name. Give the path without it.")
        return self._root.joinpath(*names)

    @property
    def name(self) -> str:
        """The folder in each copy's path, after which come the scheme and the rest of its URI."""
        return self._root.name

    def originals(self, text: str) -> str:
        """The text, with each copy's path replaced by its URI."""
        return re.sub(rf"(?:file:/*)?{re.escape(str(self._root))}/(\w+)/", r"\1://", text)

    def fetch(self, entries: list[Entry]) -> list[Entry]:
        def fetch(entry: Entry) -> Entry:
            copy = self.path(entry.path)
            if _copied.get(copy) != entry.version:
                copy.parent.mkdir(parents=True, exist_ok=True)
                self._files.download(entry.path, copy)
                _copied[copy] = entry.version
            return replace(entry, path=str(copy), size=copy.stat().st_size)

        with ThreadPoolExecutor(_THREADS) as pool:
            return list(pool.map(fetch, entries))

    def fetch_output(self, folder: str) -> Path:
        copy = self.path(folder)
        if _whole.isdisjoint([copy, *copy.parents]):
            self.fetch([entry for entry in self._files.children(folder) if not entry.is_folder])
            _whole.add(copy)
        return copy

    @contextmanager
    def output(self, folder: str) -> Iterator[Path]:
        """A local folder to fill, which then goes to `folder`."""
        copy = self.path(folder)
        yield copy
        made = [file for file in copy.rglob("[!.]*") if file.is_file()]
        targets = [f"{folder}/{file.relative_to(copy)}" for file in made]
        with ThreadPoolExecutor(_THREADS) as pool:
            list(pool.map(self._files.upload, made, targets))
        _whole.add(copy)


def clear() -> None:
    """Remove this process's copies."""
    if _copied or _whole:
        _copied.clear()
        _whole.clear()
        shutil.rmtree(_own_folder(ope_home() / "staged")[0], ignore_errors=True)


@cache
def _own_folder(parent: Path) -> tuple[Path, FileLock]:
    """Its lock is held until the process ends, so a free lock marks a killed process's copies."""
    for path in parent.glob("*.lock"):
        with suppress(Timeout), FileLock(path, timeout=0):
            _remove(path.with_suffix(""))
    folder = parent / uuid.uuid4().hex[:12]
    lock = FileLock(folder.with_suffix(".lock"), thread_local=False)
    lock.acquire()
    atexit.register(_remove, folder)
    return folder, lock


def _remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.with_suffix(".lock").unlink(missing_ok=True)
