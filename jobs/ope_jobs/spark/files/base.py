"""What every file system offers, and how locations are spelled."""

import io
import os
import re
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

_WILD = re.compile(r"[*?\[]")


@dataclass(frozen=True)
class Entry:
    path: str
    is_folder: bool
    size: int
    modified: float
    """By the file system's clock. Object stores give a folder any time."""
    version: str
    """Changes whenever the content may have."""

    @classmethod
    def of_store(cls, path: str, is_folder: bool, size: int, milliseconds: int) -> "Entry":
        """Hadoop, Arrow and Delta's log agree on its version, so any may list a night's input."""
        return cls(path, is_folder, size, milliseconds / 1000, f"{size}:{milliseconds}")

    @property
    def name(self) -> str:
        return self.path.rstrip("/").rpartition("/")[2]


class Files(ABC):
    @abstractmethod
    def entry(self, path: str) -> Entry | None:
        """What is at the path, if anything."""

    @abstractmethod
    def children(self, folder: str) -> list[Entry]:
        """A folder's entries, in order of name; none if it does not exist."""

    @abstractmethod
    def read(self, path: str, limit: int = -1, start: int = 0) -> bytes:
        """Up to `limit` bytes from `start`. Raises FileNotFoundError."""

    @abstractmethod
    def write(self, path: str, data: bytes) -> None:
        """Replace the file at once: a reader sees the old content or the new, never a part."""

    @abstractmethod
    def remove(self, path: str) -> None:
        """Remove a file or a whole folder, if it is there."""

    def open(self, file: Entry) -> io.RawIOBase:
        """To read any part of it, as Arrow does."""
        return _Stream(self, file)

    def find(self, pattern: str) -> list[Entry]:
        """The entry at a path, or else those that match it as a glob.

        `*`, `?` and `[a-z]` match within a name, `**` any number of folders, and `{a,b}` either
        text. No wildcard matches a leading dot. A name that exists as it is written is no pattern.
        """
        if exact := self.entry(pattern):
            return [exact]
        if not (_WILD.search(pattern) or "{" in pattern):
            return []
        root, path = ("", pattern) if pattern.startswith("/") else split_uri(pattern)
        found = {
            entry.path: entry
            for choice in {path, *_choices(path)}
            for entry in self._matching(root, [name for name in choice.split("/") if name])
        }
        return [found[path] for path in sorted(found)]

    def _matching(self, folder: str, names: list[str]) -> Iterator[Entry]:
        """Only the folders in which a wildcard must match are listed."""
        while names and not _WILD.search(names[0]):
            folder, names = f"{folder}/{names[0]}", names[1:]
        if not names:
            yield from filter(None, [self.entry(folder)])
            return
        name, *rest = names
        if name == "**" and rest:
            yield from self._matching(folder, rest)
            rest = names
        for entry in _named(name, self.children(folder or "/")):
            if not rest:
                yield entry
            elif entry.is_folder:
                yield from self._matching(entry.path, rest)


class _Stream(io.RawIOBase):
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

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def _named(pattern: str, entries: list[Entry]) -> list[Entry]:
    exact = [entry for entry in entries if entry.name == pattern]
    visible = (e for e in entries if pattern.startswith(".") or not e.name.startswith("."))
    return exact or [e for e in visible if fnmatchcase(e.name, pattern.replace("[^", "[!"))]


def _choices(pattern: str) -> list[str]:
    """The patterns that its braces stand for."""
    match = re.search(r"\{([^{}]*)\}", pattern)
    if not match:
        return [pattern]
    before, after = pattern[: match.start()], pattern[match.end() :]
    return [whole for one in match[1].split(",") for whole in _choices(before + one + after)]


def one_per_name(entries: Iterable[Entry]) -> list[Entry]:
    """In order of name. A folder wins over an object of its name, which some tools make for it."""
    found = {entry.name: entry for entry in sorted(entries, key=lambda entry: entry.is_folder)}
    return [found[name] for name in sorted(found)]


def draft_of(path: str, suffix: str = "") -> str:
    """A hidden name beside a file; without a `suffix`, one that nobody else uses."""
    folder, _, name = path.rpartition("/")
    return f"{folder}/.{name}.{suffix or uuid.uuid4().hex}"


def local_path(location: str) -> Path | None:
    if location.startswith("file:"):
        return Path(unquote(urlparse(location).path))
    return Path(location) if location.startswith("/") else None


def is_volume(location: str) -> bool:
    """Whether it is on a Databricks volume: object storage that Python sees as a folder."""
    on_databricks = "DATABRICKS_RUNTIME_VERSION" in os.environ
    return on_databricks and str(local_path(location)).startswith("/Volumes/")


def spark_path(location: str, *, escape: bool = True) -> str:
    """The location as Spark must be told it: never on its default file system, never a glob."""
    local = local_path(location)
    text = f"{'dbfs' if is_volume(location) else 'file'}:{local}" if local else location
    return re.sub(r"([\[\]{}*?\\])", r"\\\1", text) if escape else text


def split_uri(location: str) -> tuple[str, str]:
    """The scheme and authority as they are spelled, and the path. Nothing is decoded."""
    match = re.fullmatch(r"([^:/]+:(?://[^/]*)?)(.*)", location, re.DOTALL)
    return (match[1], match[2]) if match else ("", location)
