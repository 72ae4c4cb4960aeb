"""What the steps store for each night, and how they publish it.

A step writes into a folder of its own that nothing points to. It then replaces the manifest
`<step>.json`, which names that folder. So a reader finds the last finished output or the new one,
wherever the writer was stopped.
"""

import hashlib
import json
import re
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, date, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

from filelock import FileLock, Timeout
from pydantic import BaseModel

from ope_jobs.base.code import code_digest
from ope_jobs.base.documents import FORMAT, as_json
from ope_jobs.base.errors import InputError
from ope_jobs.base.home import ope_home
from ope_jobs.base.progress import log
from ope_jobs.config import Config
from ope_jobs.spark.files import Files, files_at, local_path

Step = Literal["slates", "validation", "model", "estimates", "record"]
_REMOTE_GRACE_SECONDS = 86400  # no lock spans machines there, so another writer may be at work


def fingerprint(*parts: Any) -> str:
    """A short digest of settings. Defaults are left out, so that new keys change no old digest."""

    def plain(value: Any) -> Any:
        if isinstance(value, BaseModel):
            return value.model_dump(mode="json", exclude_defaults=True)
        return str(value)

    text = json.dumps(parts, default=plain, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Folder:
    files: Files
    path: str

    def read(self, name: str) -> bytes:
        return self.files.read(f"{self.path}/{name}")

    def write(self, name: str, data: bytes) -> None:
        self.files.write(f"{self.path}/{name}", data)


@dataclass(frozen=True)
class Output:
    """A step's published output."""

    folder: Folder
    format: int
    fingerprint: str
    version: str
    created: str
    """When the step began."""
    info: dict[str, Any]
    """JSON, which only the step that wrote it interprets."""

    @property
    def token(self) -> str:
        """Names this very output: it changes whenever the step is computed again."""
        return self.folder.path.rpartition("/")[2]


class Store:
    def __init__(self, config: Config) -> None:
        self.config = config
        root = config.store.path or str(ope_home() / "store")
        self.path = f"{local_path(root) or root.rstrip('/')}/{config.name}"
        self.files = files_at(root, config.spark)

    def night(self, day: date) -> "Night":
        return Night(Folder(self.files, f"{self.path}/{day}"), day)

    def days(self) -> list[date]:
        """The days for which anything is stored."""
        names = (entry.name for entry in self.files.children(self.path))
        return [
            date.fromisoformat(name) for name in names if re.fullmatch(r"\d{4}-\d\d-\d\d", name)
        ]


@dataclass(frozen=True)
class Night:
    folder: Folder
    day: date

    def output(self, step: Step) -> Output | None:
        path = f"{self.folder.path}/{step}.json"
        try:
            manifest = json.loads(self.folder.files.read(path))
            if manifest["format"] > FORMAT:
                raise InputError(f"{path} has format {manifest['format']}. Upgrade slate-ope.")
            folder = Folder(self.folder.files, f"{self.folder.path}/{manifest['folder']}")
            keys = ("format", "fingerprint", "version", "created", "info")
            return Output(folder, *(manifest[key] for key in keys))
        except FileNotFoundError:
            return None
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path} is damaged. Remove it and run the night again.") from None

    def require(self, step: Step) -> Output:
        output = self.output(step)
        if output is None:
            raise InputError(f"{self.folder.path} holds no {step}. Run the earlier steps first.")
        return output

    def publish(self, step: Step, digest: str | None, build: Callable[[Folder], object]) -> Output:
        """The stored output if this very code made it with this digest, else what `build` makes.

        `build` fills a folder and returns the manifest's `info`. A digest of None never matches.
        """
        with self.lock():
            stored, key = self.output(step), digest and fingerprint(digest, code_digest())
            if stored and stored.fingerprint == key and self.folder.files.find(stored.folder.path):
                return stored
            name = f"{step}-{uuid.uuid4().hex[:12]}"
            folder = Folder(self.folder.files, f"{self.folder.path}/{name}")
            try:
                manifest = {
                    "format": FORMAT,
                    "version": version("slate-ope"),
                    "created": datetime.now(UTC).isoformat(timespec="seconds"),
                    "fingerprint": key or name,
                    "folder": name,
                    "info": as_json(build(folder)),
                }
                document = json.dumps(manifest, indent=1, allow_nan=False).encode()
            except BaseException:
                folder.files.remove(folder.path)
                raise
            self.folder.write(f"{step}.json", document)
            self._sweep(step, keep=name)
            return self.require(step)

    def discard(self, step: Step) -> None:
        with self.lock():
            self.folder.files.remove(f"{self.folder.path}/{step}.json")
            self._sweep(step, keep=None)

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Hold the night against other processes. The holder may take it again."""
        local = local_path(self.folder.path)
        surface = local.parent if local else ope_home() / fingerprint(self.folder.path)
        lock = _lock(surface / ".locks" / str(self.day))
        try:
            lock.acquire(timeout=0)
        except Timeout:
            log.info("%s: waiting for another run of this night", self.day)
            lock.acquire()
        try:
            yield
        finally:
            lock.release()

    def _sweep(self, step: Step, keep: str | None) -> None:
        """Remove replaced outputs, and what stopped runs left behind."""
        locked = local_path(self.folder.path) is not None
        for entry in self.folder.files.children(self.folder.path):
            if entry.name.startswith((f"{step}-", f".{step}.json.")) and entry.name != keep:
                inside = self.folder.files.children(entry.path) if entry.is_folder else []
                age = time.time() - max(found.modified for found in [entry, *inside])
                if locked or keep is None or age > _REMOTE_GRACE_SECONDS:
                    self.folder.files.remove(entry.path)


@cache
def _lock(path: Path) -> FileLock:
    return FileLock(path)
