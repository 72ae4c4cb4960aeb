"""What the steps store for each night, and how they publish it.

A step writes into a folder of its own that nothing points to. It then replaces the manifest
`<step>.json`, which names that folder. So a reader finds the last finished output or the new one,
wherever the writer was stopped.

That also holds if the lock fails. A run publishes only while all that it has read is still
published. And it removes only what can never be published again: the output that it replaced,
what a run under the same file lock left, and what has been abandoned for a day. It does so only
once it has read its own manifest back.
"""

import hashlib
import json
import re
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime
from functools import cached_property
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar, cast, get_args

from pydantic import BaseModel

from ope_jobs.base.code import code_digest
from ope_jobs.base.documents import FORMAT, as_json, from_json
from ope_jobs.base.errors import InputError
from ope_jobs.base.home import ope_home
from ope_jobs.config import Config
from ope_jobs.spark.files import Entry, Files, LocalFiles, files_at, local_path, spark_path
from ope_jobs.spark.files.staging import Stage
from ope_jobs.store.locks import NightLock, OvertakenError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

Info = TypeVar("Info")
Other = TypeVar("Other")

Step = Literal["slates", "validation", "model", "estimates", "record"]
_ABANDONED = 86400  # seconds
_BEGAN = "%Y%m%dT%H%M%SZ"


class DamagedError(InputError):
    """A manifest cannot be read."""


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

    def below(self, name: str) -> "Folder":
        return Folder(self.files, f"{self.path}/{name}")

    @contextmanager
    def written_by(self, spark: "SparkSession") -> Iterator["Folder"]:
        """The folder in which this session can write an output, and read it back."""
        if stage := Stage.needed(spark, self.files, self.path):
            with stage.output(self.path) as copy:
                yield Folder(LocalFiles(), str(copy))
        else:
            yield self

    def read_by(self, spark: "SparkSession") -> str:
        """The path at which this session can read a published folder's files."""
        stage = Stage.needed(spark, self.files, self.path)
        return spark_path(str(stage.fetch_output(self.path)) if stage else self.path)


@dataclass(frozen=True)
class Output(Generic[Info]):
    """A step's published output."""

    folder: Folder
    format: int
    fingerprint: str
    version: str
    created: str
    """When the step began."""
    info: Info
    """What the step says of it: JSON, until it is `typed`."""

    def typed(self, kind: type[Other]) -> "Output[Other]":
        try:
            info = from_json(kind, self.info)
        except (TypeError, AttributeError):
            raise DamagedError(
                f"The manifest of {self.folder.path} is damaged. Remove it and run the night again."
            ) from None
        return cast("Output[Other]", replace(self, info=info))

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
        output = self._read(step)
        if self._lock.is_held:
            self._lock.seen.setdefault(step, output.token if output else None)
        return output

    def publish(
        self, step: Step, digest: str | None, build: Callable[[Folder], object], again: bool = False
    ) -> Output:
        """The stored output if this very code made it with this digest, else what `build` makes.

        `build` fills a folder and returns the manifest's `info`. Nothing stored is accepted with a
        digest of None, or if it is to be made `again`.
        """
        with self.lock():
            stored, key = self.output(step), digest and fingerprint(digest, code_digest())
            matches = stored and stored.fingerprint == key and not again
            if stored and matches and self.folder.files.find(stored.folder.path):
                return stored
            began = datetime.now(UTC)
            name = f"{step}-{began:{_BEGAN}}-{self._lock.place}-{uuid.uuid4().hex[:8]}"
            folder = self.folder.below(name)
            try:
                manifest = {
                    "format": FORMAT,
                    "version": version("slate-ope"),
                    "created": began.isoformat(timespec="seconds"),
                    "fingerprint": key or name,
                    "folder": name,
                    "info": as_json(build(folder)),
                }
                document = json.dumps(manifest, indent=1, allow_nan=False).encode()
                self._confirm()
            except BaseException:
                with suppress(Exception):  # a later run sweeps it, and the first error says more
                    folder.files.remove(folder.path)
                raise
            self.folder.write(f"{step}.json", document)
            self._lock.seen[step] = name
            self._sweep(step, replaced=stored, keep=name)
            return self._parse(document, step)

    def discard(self, step: Step) -> None:
        with self.lock():
            try:
                stored = self.output(step)
            except DamagedError:
                stored = None
            self._lock.confirm()
            self.folder.files.remove(f"{self.folder.path}/{step}.json")
            self._lock.seen[step] = None
            self._sweep(step, replaced=stored, keep=None)

    def lock(self) -> AbstractContextManager[None]:
        """Hold the night against other processes and machines. The holder may take it again."""
        return self._lock.held(self.folder.files)

    @cached_property
    def _lock(self) -> NightLock:
        return NightLock.of(self.folder.path.rpartition("/")[0], self.day)

    def _read(self, step: Step) -> Output | None:
        # An object store is asked for the size and then the bytes, and it may change in between.
        for _ in range(2):
            try:
                return self._parse(self.folder.read(f"{step}.json"), step)
            except FileNotFoundError:
                return None
            except InputError:
                raise
            except (ValueError, KeyError, TypeError):
                continue
        raise DamagedError(
            f"{self.folder.path}/{step}.json is damaged. Remove it and run the night again."
        )

    def _parse(self, document: bytes, step: Step) -> Output:
        manifest = json.loads(document)
        if manifest["format"] > FORMAT:
            path = f"{self.folder.path}/{step}.json"
            raise InputError(f"{path} has format {manifest['format']}. Upgrade slate-ope.")
        keys = ("format", "fingerprint", "version", "created", "info")
        return Output(self.folder.below(manifest["folder"]), *(manifest[key] for key in keys))

    def _confirm(self) -> None:
        """Raise unless every output that this run has read is still the published one.

        An output is removed only after its manifest, so each was then whole while it was read.
        """
        self._lock.confirm()
        for step in get_args(Step):
            if step in self._lock.seen:
                now = self._read(step)
                if (now and now.token) != self._lock.seen[step]:
                    raise OvertakenError(self.day)

    def _sweep(self, step: Step, replaced: Output | None, keep: str | None) -> None:
        """Remove the replaced output, and what stopped runs left behind."""
        published = self._read(step)
        if (published and published.token) != keep:
            raise OSError(
                f"{self.folder.path}/{step}.json does not read back as it was left, so the old "
                "output is kept. See that the store allows files to be replaced and removed."
            )
        for entry in self.folder.files.children(self.folder.path):
            if entry.name.startswith((f"{step}-", f".{step}.json.")) and entry.name != keep:
                is_ours = f"-{self._lock.place}-" in entry.name  # so its writer has ended
                was_published = replaced and entry.name == replaced.token
                if is_ours or was_published or time.time() - self._last_written(entry) > _ABANDONED:
                    self.folder.files.remove(entry.path)

    def _last_written(self, entry: Entry) -> float:
        """When a writer last worked there. A folder's own time says nothing on an object store."""
        if not entry.is_folder:
            return entry.modified
        times = [self._last_written(child) for child in self.folder.files.children(entry.path)]
        if began := re.search(r"-(\d{8}T\d{6}Z)-", entry.name):
            times.append(datetime.fromisoformat(began[1]).timestamp())
        return max(times, default=0.0)
