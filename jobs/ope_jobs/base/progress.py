"""Say what is running: on one live line at a terminal, and in plain lines anywhere else."""

import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from itertools import accumulate

from ope_jobs.base.text import plain

log = logging.getLogger("ope")
_HEARTBEAT_SECONDS = 15

_allowed = False
_update: Callable[..., None] | None = None
"""Takes the keywords of rich's `Progress.update`, while the display is shown."""
_ends: dict[str, float] = {}
"""How far along the bar each expected step ends."""
_running: list[str] = []
"""The labels of the steps that have begun and not ended, outermost first."""


def allow_display() -> None:
    """For the command line alone: a program that imports us keeps its terminal to itself."""
    global _allowed
    _allowed = True


@contextmanager
def expecting(steps: Mapping[str, float]) -> Iterator[None]:
    """Announce the coming steps' labels and relative lengths, so that the time left is known."""
    _ends.update(zip(steps, accumulate(steps.values()), strict=True))
    try:
        with _display(sum(steps.values())):
            yield
    finally:
        _ends.clear()


@contextmanager
def progress(label: str, detail: Callable[[], str] = str) -> Iterator[None]:
    """One step. `detail` is asked now and then, from another thread, how far it has come."""
    began, ended = time.monotonic(), threading.Event()

    def report() -> None:
        while not ended.wait(1 if _update else _HEARTBEAT_SECONDS):
            with suppress(Exception):  # the step itself will say what is wrong
                if _update:
                    _describe(detail())
                else:
                    seconds = time.monotonic() - began
                    log.info("%s: running for %.0f s%s", ": ".join(_running), seconds, detail())

    with busy(label):
        threading.Thread(target=report, daemon=True).start()
        try:
            yield
        finally:
            ended.set()
        if _update:
            _update(completed=_ends.get(label))
        else:
            log.info("%s: done in %.1f s", label, time.monotonic() - began)


@contextmanager
def busy(label: str) -> Iterator[None]:
    """Work that gets no line of its own. Inside a step, it says what that step is waiting for."""
    with _display(None):
        _running.append(label)
        _describe()
        try:
            yield
        finally:
            _running.pop()
            _describe()


@contextmanager
def counting(label: str, total: int, unit: str) -> Iterator[Callable[[], None]]:
    """A step of like pieces. Yields a function to call after each."""
    done = 0

    def advance() -> None:
        nonlocal done
        done += 1
        if _update:
            _update(completed=done)

    with _display(total), progress(label, lambda: f", {done:,} of {total:,} {unit} done"):
        yield advance


def _describe(detail: str = "") -> None:
    if _update:
        _update(description=plain(": ".join(_running) + detail))


@contextmanager
def _display(total: float | None) -> Iterator[None]:
    """Show a bar during the block, unless there is one already or nobody is watching.

    What Python prints goes above it. Java writes past that, so the display keeps to one line:
    redrawing a taller one would erase Java's messages.
    """
    global _update
    if _update or not (_allowed and _watched()):
        yield
        return
    from rich import progress as bars
    from rich.console import Console
    from rich.constrain import Constrain
    from rich.live import Live
    from rich.table import Column

    console = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)
    shrinking = Column(no_wrap=True, overflow="crop", ratio=1)
    bar = bars.Progress(
        bars.BarColumn(12),
        bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(compact=True),
        bars.TextColumn("{task.description}", markup=False, table_column=shrinking),
        expand=True,
        console=console,
        speed_estimate_period=24 * 3600,  # rich's half a minute is shorter than one step
    )
    with Live(
        console=console,
        # The margin is where the terminal echoes ^C, which would otherwise start a new line.
        get_renderable=lambda: Constrain(bar, console.width - 3),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    ):
        console.show_cursor(True)  # so that even Ctrl-Z or a kill leaves nothing to restore
        _update = partial(bar.update, bar.add_task("", total=total))
        try:
            yield
        finally:
            _update = None


def _watched() -> bool:
    """Not in the background, where it would draw over the prompt, nor over a debugger."""
    if not os.isatty(2) or os.environ.get("TERM") == "dumb" or os.environ.get("OPE_DEBUG"):
        return False
    with suppress(OSError):  # a terminal that does not control this process
        return os.tcgetpgrp(2) == os.getpgrp()
    return True
