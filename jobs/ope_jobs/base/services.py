"""Other processes: run a command or servers, notice a failure, and leave none behind."""

import math
import socket
import subprocess
import time
import urllib.request
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import psutil

from ope_jobs.base.errors import BlockedError, InputError
from ope_jobs.base.redact import redact_text

_GRACE_SECONDS = 20


class Services:
    """Servers that run during a `with` block."""

    def __init__(self, logs: Path) -> None:
        logs.mkdir(parents=True, exist_ok=True)
        self.logs = logs
        self._running: dict[str, psutil.Popen] = {}

    def __enter__(self) -> Self:
        return self

    def start(
        self, name: str, command: Sequence[str], environment: Mapping[str, str], **options: Any
    ) -> None:
        # In a session of its own, Ctrl-C reaches only us, and we stop them in order.
        with (self.logs / f"{name}.log").open("w") as log:
            self._running[name] = psutil.Popen(
                command,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                **options,
            )

    def wait_until(self, what: str, ready: Callable[[], object], seconds: float = 300) -> None:
        """Raises as soon as a server ends, or when the time is up."""
        deadline = time.monotonic() + seconds
        while not ready():
            for name, process in self._running.items():
                if (status := process.poll()) is not None:
                    raise RuntimeError(f"{name} ended ({status}). See {self.logs / name}.log.")
            if time.monotonic() > deadline:
                raise RuntimeError(f"Waited {seconds:.0f} s for {what}. See {self.logs}.")
            time.sleep(0.5)

    def wait_for_ctrl_c(self) -> None:
        with suppress(KeyboardInterrupt):
            self.wait_until("Ctrl-C", lambda: False, math.inf)

    def __exit__(self, *_: object) -> None:
        """The last one started stops first. An impatient second Ctrl-C only makes it quicker."""
        families = [_family(process) for process in reversed(self._running.values())]
        try:
            for family in filter(None, families):
                with suppress(psutil.NoSuchProcess):
                    family[0].terminate()
                    family += _family(family[0])[1:]
                psutil.wait_procs(family[:1], timeout=_GRACE_SECONDS)
        finally:
            for process in (process for family in families for process in family):
                with suppress(psutil.NoSuchProcess):
                    process.kill()


def _family(process: psutil.Process) -> list[psutil.Process]:
    try:
        return [process, *process.children(recursive=True)]
    except psutil.NoSuchProcess:
        return []


def run_command(
    name: str,
    command: Sequence[str],
    environment: Mapping[str, str],
    write: Callable[[str], object],
    written_to: str,
) -> None:
    """Pass each line of its output to `write`. If it fails, raise what it reported.

    Our commands report an error in a line that begins `ope: `, and its kind in the exit status.
    """
    message: list[str] = []
    with subprocess.Popen(
        command,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    ) as process:
        try:
            for raw in process.stdout or ():
                write(line := redact_text(raw.rstrip()))
                if line.startswith("ope: "):
                    message = [line.removeprefix("ope: ")]
                elif message and line.startswith("  "):
                    message.append(line)
        except BaseException:
            process.terminate()
            raise
    for permanent in (InputError, BlockedError):
        if message and process.returncode == permanent.exit_status:
            raise permanent("\n".join(message))
    if process.returncode:
        message.append(f"{name} ended with status {process.returncode}. See {written_to}.")
        raise RuntimeError("\n".join(message))


def require_free(port: int, option: str) -> None:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", port))
        except OSError as error:
            raise InputError(
                f"Port {port} cannot be used: {error.strerror}. Set {option}."
            ) from None


def answer(url: str) -> bytes | None:
    """What a server of ours says, or None while it is not up. No proxy is asked."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(url, timeout=5) as response:
            return bytes(response.read())
    except OSError:
        return None
