"""Say what is running, and keep saying so while it takes long."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger("ope")
_HEARTBEAT_SECONDS = 15


@contextmanager
def progress(label: str, detail: Callable[[], str] = str) -> Iterator[None]:
    began = time.monotonic()
    done = threading.Event()

    def heartbeat() -> None:
        while not done.wait(_HEARTBEAT_SECONDS):
            log.info("%s: running for %.0f s%s", label, time.monotonic() - began, detail())

    threading.Thread(target=heartbeat, daemon=True).start()
    try:
        yield
    finally:
        done.set()
    log.info("%s: done in %.1f s", label, time.monotonic() - began)
