"""The live display on a real terminal device, read back through a terminal emulator."""

import fcntl
import json
import os
import pty
import re
import select
import struct
import subprocess
import sys
import termios
import time
from contextlib import ExitStack, suppress
from datetime import date

import pyte
import pytest

from ope_jobs.cli.run import night_steps

FIRST, LAST = date(2026, 3, 2), date(2026, 3, 3)
# The real `main`, with a command that waits for a byte on a pipe in the second night's fit.
PROGRAM = """
import os, subprocess, sys
from datetime import date
from ope_jobs.base.progress import busy, expecting, log, progress
from ope_jobs.cli import main, review
from ope_jobs.cli.output import print_json
from ope_jobs.cli.run import night_steps

def wait():
    log.info("a policy named [bold red]v2[/] :smile: \\x1b[2J")
    print("from a library", file=sys.stderr)
    print("from a model", flush=True)
    with busy("a model"):
        byte = os.read(int(sys.argv[1]), 1)
    if byte == b"!":
        raise OSError("the disk is full")
    if byte == b"j":
        subprocess.run(["sh", "-c", "echo from Java >&2"])

def run(args):
    steps = night_steps([date(2026, 3, 2), date(2026, 3, 3)])
    with expecting(steps):
        for label in steps:
            with progress(label, lambda: ", 3 of 8 [/tasks]"):
                if label == "2026-03-03 fit":
                    wait()
    print_json({"status": "ok"}) if args.json else print("the table")
    return 0

review.run = run
sys.exit(main(["review", "ope.yaml", *sys.argv[2:]]))
"""
PRINTED = [
    r"a policy named [bold red]v2[/] :smile: \x1b[2J",
    "from a library",
    "from a model",
]


class Terminal:
    def __init__(self, *arguments, columns=100, stdout=None, stderr=None, **environment):
        self.screen = pyte.Screen(columns, 40)
        self.stream, self.raw = pyte.ByteStream(self.screen), b""
        self.keyboard, device = pty.openpty()
        fcntl.ioctl(device, termios.TIOCSWINSZ, struct.pack("4H", 40, columns, 0, 0))
        waits, self.go = os.pipe()
        adopt = "import fcntl, termios; fcntl.ioctl(0, termios.TIOCSCTTY, 0)\n"
        adopt += "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        kept = {name: os.environ[name] for name in ("PATH", "PYTHONPATH") if name in os.environ}
        self.process = subprocess.Popen(
            [sys.executable, "-c", adopt + PROGRAM, str(waits), *arguments],
            stdin=device,
            stdout=stdout or device,
            stderr=stderr or device,
            env=kept | {"TERM": "xterm", "PYTHONUTF8": "1"} | environment,
            pass_fds=[waits],
            start_new_session=True,
        )
        os.close(device)
        os.close(waits)

    @property
    def lines(self):
        return "\n".join(line.rstrip() for line in self.screen.display).rstrip().splitlines()

    def read(self, until=None):
        deadline = time.monotonic() + 60  # a display that never says it would redraw for ever
        with suppress(OSError):  # the other end has closed
            while not (until and re.search(until, "\n".join(self.lines))):
                assert select.select([self.keyboard], [], [], 60)[0], self.lines
                assert time.monotonic() < deadline, self.lines
                data = os.read(self.keyboard, 1 << 16)
                self.raw += data
                self.stream.feed(data)
        return self.lines

    def finish(self, byte=b"."):
        os.write(self.go, byte)
        self.read()
        return self.process.wait(60)

    def close(self):
        self.process.kill()
        self.process.communicate()
        os.close(self.keyboard)
        os.close(self.go)


@pytest.fixture
def terminal():
    with ExitStack() as stack:

        def start(*arguments, **options):
            started = Terminal(*arguments, **options)
            stack.callback(started.close)
            return started

        yield start


def test_one_line_stands_below_all_that_is_printed_and_leaves_nothing_behind(terminal):
    shown = terminal()
    *printed, bar = shown.read(until=r"3 of 8 \[/tasks\]")
    assert printed == PRINTED
    times, step = r"0:\d\d:\d\d \d\d:\d\d", r"2026-03-03 fit: a model, 3 of 8 \[/tasks\]"
    assert re.fullmatch(rf"[━╸╺]{{12}} {times} {step}", bar)
    assert shown.finish() == 0
    assert shown.lines == [*PRINTED, "the table"]


def test_what_another_process_writes_is_not_erased(terminal):
    shown = terminal()
    shown.read(until="3 of 8")
    assert shown.finish(b"j") == 0
    assert "from Java" in "".join(shown.lines)


@pytest.mark.parametrize("columns", [100, 50])
def test_ctrl_c_leaves_a_clean_terminal(terminal, columns):
    shown = terminal(columns=columns)
    shown.read(until="fit: a")
    os.write(shown.keyboard, b"\x03")
    assert shown.read()[-3:] == [*PRINTED[1:], "ope: Stopped. What had finished is kept."]
    assert shown.process.wait(60) == 130
    assert not shown.screen.cursor.hidden


def test_ctrl_c_during_a_call_into_java_prints_no_traceback():
    program = """
import signal, socket, sys, threading
from py4j.java_gateway import GatewayParameters, JavaGateway
from ope_jobs.cli import main, review

server = socket.create_server(("127.0.0.1", 0))
signal.signal(signal.SIGINT, signal.default_int_handler)

def interrupt():
    global java  # which stays connected, and never answers
    java = server.accept()[0]
    java.recv(1)
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

threading.Thread(target=interrupt, daemon=True).start()
gateway = JavaGateway(gateway_parameters=GatewayParameters(port=server.getsockname()[1]))
review.run = lambda args: gateway.jvm.Anything
sys.exit(main(["review", "ope.yaml"]))
"""
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, timeout=60
    )
    assert (done.returncode, done.stderr) == (130, "ope: Stopped. What had finished is kept.\n")


def test_an_error_replaces_the_display_on_an_ascii_terminal_too(terminal):
    shown = terminal(PYTHONIOENCODING="ascii")
    assert shown.read(until="3 of 8")[-1].startswith("-----")
    assert shown.finish(b"!") == 1
    assert shown.lines[:4] == [*PRINTED, "ope: OSError: the disk is full"]


def test_json_stays_alone_on_standard_output(terminal):
    shown = terminal("--json", stdout=subprocess.PIPE)
    assert shown.read(until="3 of 8")[:3] == PRINTED
    assert shown.finish() == 0
    assert json.loads(shown.process.stdout.read()) == {"status": "ok"}


def test_redirected_output_stays_where_it_was_sent(terminal):
    shown = terminal(stdout=subprocess.PIPE)
    assert shown.finish() == 0
    assert shown.process.stdout.read() == b"from a model\nthe table\n"


@pytest.mark.parametrize(
    "options",
    [{"TERM": "dumb"}, {"OPE_DEBUG": "1"}, {"stderr": subprocess.PIPE, "FORCE_COLOR": "1"}],
    ids=["dumb", "debugging", "pipe"],
)
def test_elsewhere_each_step_is_a_plain_line(terminal, options):
    shown = terminal(**options)
    assert shown.finish() == 0
    written = shown.process.stderr.read() if "stderr" in options else shown.raw
    labels = re.findall(r"^(.*): done in [\d.]+ s\r?$", written.decode(), re.M)
    assert labels == list(night_steps([FIRST, LAST]))
    assert b"\x1b" not in written


def test_help_does_not_load_the_display():
    program = "import sys, ope_jobs.cli as c; c.build_parser(); sys.exit('rich' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_the_display_knows_the_steps_of_a_night():
    from ope_jobs.night.pipeline import STEPS

    assert list(night_steps([FIRST])) == [f"{FIRST} {name}" for name in STEPS]
