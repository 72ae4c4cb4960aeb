"""Names the code that computes something, so that an output is not reused after a fix."""

import hashlib
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable

_ONLY_SHOWS = ("airflow", "cli", "dags", "notebook", "review", "track")


@cache
def code_digest(*packages: str) -> str:
    """Of their source, less the folders that only schedule or display."""
    digest = hashlib.sha256()
    for package in packages or ("ope_core", "ope_jobs"):
        for source in _sources(files(package)):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def _sources(folder: Traversable) -> Iterator[Traversable]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith(".py"):
            yield entry
        elif entry.is_dir() and entry.name not in _ONLY_SHOWS:
            yield from _sources(entry)
