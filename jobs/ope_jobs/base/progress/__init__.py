"""Say what is running: on one live display at a terminal, and in plain lines anywhere else."""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from ope_jobs.base.progress.gauges import Agenda, Count, Gauge, Step

log = logging.getLogger("ope")
_HEARTBEAT_SECONDS = 15
_COUNT_SECONDS = 10
_LIVE_SECONDS = 1


class _Screen:
    allowed: bool = False
    gauge: Gauge | None = None
    """What the display shows, while there is one."""


_screen = _Screen()


@contextmanager
def allow_display() -> Iterator[None]:
    """For the command line alone: a program that imports us keeps its terminal to itself."""
    _screen.allowed = True
    try:
        yield
    finally:
        _screen.allowed = False


@contextmanager
def expecting(steps: Sequence[Step]) -> Iterator[None]:
    """Announce the labels that `progress` will be given, so that the display can tell the time
    left. Inside another announcement this does nothing, as that one covers the whole."""
    with _shown(Agenda(steps)):
        yield


@contextmanager
def progress(label: str, detail: Callable[[], str] = str) -> Iterator[None]:
    """One step. `detail` is asked now and then, from another thread, how far it has come."""
    with busy(label, detail) as displayed:
        if displayed:
            yield
            return
        began = time.monotonic()

        def heartbeat() -> None:
            log.info("%s: running for %.0f s%s", label, time.monotonic() - began, detail())

        with _every(_HEARTBEAT_SECONDS, heartbeat):
            yield
        log.info("%s: done in %.1f s", label, time.monotonic() - began)


@contextmanager
def busy(label: str, detail: Callable[[], str] = str) -> Iterator[bool]:
    """A step that only the display mentions. Yields whether there is one."""
    with _shown(Agenda([Step("", label)])) as gauge:
        if not isinstance(gauge, Agenda):
            yield gauge is not None
            return
        with gauge.running(label) as run:

            def ask() -> None:
                with suppress(Exception):  # the step itself will say what is wrong
                    run.detail = detail()

            with _every(_LIVE_SECONDS, ask):
                yield True
        if summary := gauge.summary(run):
            log.info("%s", summary)


@contextmanager
def counting(label: str, total: int, unit: str) -> Iterator[Callable[[int], None]]:
    """Work in like pieces. Yields a function to call with the number just finished."""
    count, reported = Count(label, total, unit), time.monotonic()
    with _shown(count) as gauge:

        def advance(finished: int) -> None:
            nonlocal reported
            count.advance(finished)
            if gauge is None and time.monotonic() - reported > _COUNT_SECONDS:
                log.info("%s: %d of %d %s done", label, count.done, total, unit)
                reported = time.monotonic()

        yield advance


@contextmanager
def _shown(gauge: Gauge) -> Iterator[Gauge | None]:
    """The gauge on display: the one that is there already, or else this one if it can be."""
    if _screen.gauge is not None or not (_screen.allowed and _watched()):
        yield _screen.gauge
        return
    from ope_jobs.base.progress.terminal import display

    with display(gauge) as displayed:
        _screen.gauge = gauge if displayed else None
        try:
            yield _screen.gauge
        finally:
            _screen.gauge = None


def _watched() -> bool:
    """Not in the background, where it would draw over the prompt, nor over a debugger."""
    if not os.isatty(2) or os.environ.get("OPE_DEBUG"):
        return False
    with suppress(OSError):  # a terminal that does not control this process
        return os.tcgetpgrp(2) == os.getpgrp()
    return True


@contextmanager
def _every(seconds: float, call: Callable[[], None]) -> Iterator[None]:
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(seconds):
            call()

    threading.Thread(target=repeat, daemon=True).start()
    try:
        yield
    finally:
        done.set()
