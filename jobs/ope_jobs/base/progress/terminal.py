"""The live display, with everything else that is written to the terminal printed above it."""

import os
import select
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from rich.console import Console, Group, RenderableType
from rich.constrain import Constrain
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from ope_jobs.base.progress.gauges import Gauge, Reading
from ope_jobs.base.text import plain

_ROOM_FOR_ALL_STEPS = 64
_STYLES = {"done": "green", "running": "bold", "waiting": "dim"}
_MARKS = {"done": "✓", "running": "▸", "waiting": "·"}
_ASCII_MARKS = {"done": "+", "running": ">", "waiting": "."}


@contextmanager
def display(gauge: Gauge) -> Iterator[bool]:
    """Show `gauge` on standard error during the block. Yields False if the terminal cannot."""
    encoding = sys.stderr.encoding
    with os.fdopen(os.dup(2), "w", encoding=encoding, errors="backslashreplace") as terminal:
        console = Console(file=terminal, markup=False, emoji=False, highlight=False)
        if not console.is_interactive or console.is_dumb_terminal:
            yield False
            return
        began = time.monotonic()

        def frame() -> RenderableType:
            with suppress(OSError):  # rich would ask the standard streams, which are diverted
                columns, lines = os.get_terminal_size(terminal.fileno())
                console.size = (columns or 80, lines or 24)
            return _frame(gauge.read(), time.monotonic() - began, console)

        live = Live(
            console=console,
            get_renderable=frame,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        with live:
            console.show_cursor(True)  # so that even Ctrl-Z or a kill leaves nothing to restore
            with _printed_above(console):
                yield True


def _frame(reading: Reading, elapsed: float, console: Console) -> RenderableType:
    times = _clock(elapsed)
    if reading.left is not None:
        times += f", about {_clock(max(reading.left, 1))} left"
    room = console.width - len(reading.title) - len(times) - 8
    bar = ProgressBar(
        total=None if reading.fraction is None else 1,
        completed=reading.fraction or 0,
        width=max(4, min(36, room)),
    )
    top = Table.grid(padding=(0, 2))
    top.add_row(_line(reading.title, "bold"), bar, _line(times))
    marks = _ASCII_MARKS if console.options.ascii_only else _MARKS
    steps = _line(reading.night)
    for name, state in reading.steps:
        if state == "running" or console.width >= _ROOM_FOR_ALL_STEPS:
            steps.append(f"  {marks[state]} {plain(name)}", _STYLES[state])
    rows: list[RenderableType] = [top, steps] if reading.steps else [top]
    if reading.detail:
        rows.append(_line(reading.detail, "dim"))
    # The margin is where the terminal echoes ^C, which would otherwise start a line of its own.
    return Constrain(Group(*rows), console.width - 3)


def _line(text: str, style: str = "") -> Text:
    return Text(plain(text), style, no_wrap=True, overflow="crop")


def _clock(seconds: float) -> str:
    hours, minutes, rest = int(seconds // 3600), int(seconds // 60 % 60), int(seconds % 60)
    return f"{hours}:{minutes:02}:{rest:02}" if hours else f"{minutes}:{rest:02}"


@contextmanager
def _printed_above(console: Console) -> Iterator[None]:
    """Divert the descriptors, not `sys.stderr`: Java, Spark's workers and log handlers that were
    made earlier all write past that. Standard output is left alone unless it is this terminal."""
    shared = [1, 2] if os.isatty(1) and os.path.sameopenfile(1, 2) else [2]
    saved = {descriptor: os.dup(descriptor) for descriptor in shared}
    source, sink = os.pipe()
    relay = _Relay(source, console)
    try:
        _flush()
        for descriptor in shared:
            os.dup2(sink, descriptor)
        yield
    finally:
        _flush()
        for descriptor, original in saved.items():
            os.dup2(original, descriptor)
            os.close(original)
        relay.leave_display()
        os.close(sink)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()


class _Relay:
    """Prints what arrives on a pipe. Java keeps the pipe after the display has gone, and from
    then on its bytes go straight to standard error."""

    def __init__(self, source: int, console: Console) -> None:
        self._source = source
        self._console: Console | None = console
        self._partial = b""
        self._lock = threading.Lock()
        os.set_blocking(source, False)
        threading.Thread(target=self._follow, daemon=True).start()

    def leave_display(self) -> None:
        with self._lock:
            try:
                self._drain()
                if self._partial:
                    self._show(b"\n")
            finally:
                self._console = None

    def _follow(self) -> None:
        waiting = select.poll()
        waiting.register(self._source, select.POLLIN)
        while waiting.poll():
            with self._lock:
                if not self._drain():
                    break
        os.close(self._source)

    def _drain(self) -> bool:
        """Whether anyone may still write."""
        try:
            data = os.read(self._source, 1 << 20)  # all that a pipe holds
        except BlockingIOError:
            return True
        self._show(data)
        return bool(data)

    def _show(self, data: bytes) -> None:
        with suppress(OSError):  # with the terminal gone, the pipe must still be emptied
            if self._console is None:
                while data:
                    data = data[os.write(2, data) :]
                return
            *lines, self._partial = (self._partial + data).split(b"\n")
            if lines:
                texts = (line.decode(self._console.encoding, "replace") for line in lines)
                # Of another program's bar, redrawn after each carriage return, the last state.
                shown = (plain(text.rstrip("\r").split("\r")[-1].expandtabs()) for text in texts)
                self._console.print(Text("\n".join(shown)), soft_wrap=True)
