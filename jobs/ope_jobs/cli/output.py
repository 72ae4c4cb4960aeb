"""Standard output: one JSON document when asked for, whatever the libraries print."""

import io
import json
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

from ope_jobs.base.documents import as_json
from ope_jobs.base.redact import redact_text
from ope_jobs.base.text import plain

_json_stream: TextIO | None = None


@contextmanager
def guard_stdout(active: bool) -> Iterator[None]:
    """Send everything but `print_json` to standard error, also from Java and other children."""
    global _json_stream
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not crash an ASCII terminal
        sys.stdout.reconfigure(errors="backslashreplace")
    if not active or id(sys.stdout) != id(sys.__stdout__):
        yield
        return
    sys.stdout.flush()
    with os.fdopen(os.dup(1), "w") as _json_stream:
        os.dup2(2, 1)
        try:
            yield
        finally:
            sys.stdout.flush()
            os.dup2(_json_stream.fileno(), 1)
    _json_stream = None


def print_json(document: Any) -> None:
    print(json.dumps(as_json(document), indent=1, allow_nan=False), file=_json_stream, flush=True)


def print_error(error: object) -> None:
    print(f"ope: {redact_text(str(error))}", file=sys.stderr)


def columns(rows: Sequence[Sequence[str]], indent: str = "") -> list[str]:
    """Rows as aligned lines."""
    cells = [[plain(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [(indent + "  ".join(map(str.ljust, row, widths))).rstrip() for row in cells]
