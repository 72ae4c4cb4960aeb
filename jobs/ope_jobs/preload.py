"""Import the later steps' libraries while Python would only be waiting for Spark."""

import gc
import importlib
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache

from ope_jobs.home import quiet_libraries

_LIBRARIES = (
    "great_expectations",
    "mlflow",
    "mlflow.store.tracking.sqlalchemy_store",
    "ope_core.q.slot_fit",
)


@contextmanager
def beside(work: Callable[[], None] | None) -> Iterator[None]:
    """Do `work` in a thread during the block, which must be one long call into Java.

    Many short calls would each wait for the interpreter, and two threads that import at once can
    see each other's modules half made.
    """
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    try:
        yield
    finally:
        thread.join()


@cache
def import_libraries() -> None:
    """What they create lives as long as the process, so the garbage collector is kept off it."""
    quiet_libraries()
    gc.disable()
    for name in _LIBRARIES:
        with suppress(Exception):  # the step that needs it will say what is wrong
            importlib.import_module(name)
    gc.freeze()
    gc.enable()
