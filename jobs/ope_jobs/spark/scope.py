"""Which session one command or call uses, and what must be undone when it ends."""

import atexit
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from ope_jobs.spark.tuning import Tuning


@dataclass
class Scope:
    given: "SparkSession | None" = None
    hosted: bool = False
    """Whether the process is another program's, such as a notebook's."""
    connections: "dict[str, SparkSession]" = field(default_factory=dict)
    """By `spark.remote`."""
    tuning: "Tuning | None" = None
    """Of the session in use."""
    shared: set[str] = field(default_factory=set)
    """Local folders that the session in use is known to see."""
    undo: ExitStack = field(default_factory=ExitStack)


_scopes = [Scope()]  # the first lasts as long as the process
atexit.register(_scopes[0].undo.close)


def current_scope() -> Scope:
    return _scopes[-1]


@contextmanager
def spark_scope(given: "SparkSession | None" = None, *, hosted: bool = False) -> Iterator[None]:
    """When the block ends, sessions have their own settings back and connections are closed."""
    scope = Scope(given, hosted)
    _scopes.append(scope)
    try:
        with scope.undo:
            yield
    finally:
        _scopes.pop()
