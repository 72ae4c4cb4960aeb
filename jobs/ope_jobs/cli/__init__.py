"""The `ope` command. Each subcommand is a module with `add_arguments` and `run`.

Those modules import nothing heavy until they run, so that `ope --help` is instant.
"""

import argparse
import importlib
import logging
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ope_jobs.base.documents import FORMAT
from ope_jobs.base.errors import PermanentError, nearest
from ope_jobs.base.progress import allow_display, log
from ope_jobs.base.redact import redact_text, redacting
from ope_jobs.base.text import plain
from ope_jobs.cli.output import guard_stdout, print_error, print_json
from ope_jobs.spark.scope import spark_scope

COMMANDS = {
    "demo": "evaluate a simulated week, and compare with the truth",
    "init": "draft a config from a log",
    "check": "test a config against the real columns",
    "run": "evaluate a night, or a range of nights",
    "review": "write the review page from stored nights",
    "plan": "compare ways to explore within a budget",
    "ui": "open MLflow's UI on the embedded store",
    "airflow": "find the DAG files, or start an embedded Airflow",
    "step": "run one step of a night",
    "study": "run the paper's experiments",
    "schema": "print the config's JSON Schema, for editors",
    "completion": "print a shell's completion script",
}
_STOPPED = 130, "Stopped. What had finished is kept."


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"slate-ope {version('slate-ope')}")
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ope", description="What would a new ranking policy have earned?", allow_abbrev=False
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        module = importlib.import_module(f"ope_jobs.cli.{name}")
        command = commands.add_parser(
            name, help=summary, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    parser = build_parser()
    if argv and not argv[0].startswith("-") and argv[0] not in COMMANDS:
        parser.error(f"unknown command {argv[0]!r}. {nearest(argv[0], COMMANDS)}")
    args = parser.parse_args(argv)
    as_json = getattr(args, "json", False)
    _log_to_stderr()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        # Servers are in sessions of their own, and would outlive a closed terminal.
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    allow_display()
    with guard_stdout(as_json), spark_scope():
        try:
            with redacting():
                return int(args.run(args))
        except KeyboardInterrupt:
            status, message = _STOPPED
        except PermanentError as error:
            status, message = error.exit_status, str(error)
        except Exception as error:
            if os.environ.get("OPE_DEBUG"):
                raise
            # py4j may fail in its own handling of Ctrl-C.
            stopped = isinstance(error.__context__, KeyboardInterrupt)
            status, message = _STOPPED if stopped else (1, _unexpected(error))
        print_error(message)
        if as_json:
            print_json(
                {"format": FORMAT, "status": "error", "exit": status, "error": redact_text(message)}
            )
        return status


def _unexpected(error: Exception) -> str:
    text = redact_text(str(error))  # before it is cut, which could leave half a password
    lines = [line for line in text.splitlines() if line.strip() and line[0] not in " \t"]
    summary = "\n".join(dict.fromkeys(lines[:2] + lines[-1:]))[:1500]
    return (
        f"{type(error).__name__}: {summary}\nFinished steps are kept, so run it again once the "
        "cause is gone. OPE_DEBUG=1 shows the traceback."
    )


class _Stderr(logging.Handler):
    """Looks `sys.stderr` up for each line, as the display replaces it while it is shown."""

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):  # the work goes on though its terminal has gone
            for line in self.format(record).expandtabs().split("\n"):
                sys.stderr.write(plain(line) + "\n")


def _log_to_stderr() -> None:
    log.handlers, log.propagate = [_Stderr()], False
    log.setLevel(logging.INFO)
    logging.getLogger().addFilter(_not_py4j_traceback)


def _not_py4j_traceback(record: logging.LogRecord) -> bool:
    """py4j logs pages of them on the root logger when Ctrl-C interrupts a call into Java."""
    from_py4j = Path(record.pathname).parent.name == "py4j"
    return not (from_py4j and record.exc_info) or bool(os.environ.get("OPE_DEBUG"))
