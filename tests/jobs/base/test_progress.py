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
from contextlib import ExitStack, suppress
from datetime import date

import pyte
import pytest

from ope_jobs.base.progress.gauges import NIGHT, Agenda, Count, night_steps

DAYS = [date(2026, 3, day) for day in (2, 3, 4)]
# The real `main`, with a command that waits for a byte on a pipe in the second night's fit.
PROGRAM = """
import logging, os, subprocess, sys
from datetime import date
from ope_jobs.base.progress import expecting, log, progress
from ope_jobs.base.progress.gauges import night_steps
from ope_jobs.cli import main, review
from ope_jobs.cli.output import print_json

earlier = logging.getLogger("library")
earlier.addHandler(logging.StreamHandler())

def run(args):
    steps = night_steps([date(2026, 3, 2), date(2026, 3, 3)])
    with expecting(steps):
        for step in steps:
            with progress(step.label, lambda: ", 3 of 8 [/tasks]"):
                if step.label == "2026-03-03 fit":
                    log.info("a policy named [bold red]v2[/] :smile: \\x1b[2J")
                    earlier.warning("from a library")
                    subprocess.run(["sh", "-c", "echo from Java >&2"])
                    print("from a model", flush=True)
                    if os.read(int(sys.argv[1]), 1) == b"!":
                        raise OSError("the disk is full")
    print_json({"status": "ok"}) if args.json else print("the table")
    return 0

review.run = run
sys.exit(main(["review", "ope.yaml", *sys.argv[2:]]))
"""
PRINTED = [
    r"a policy named [bold red]v2[/] :smile: \x1b[2J",
    "from a library",
    "from Java",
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
        with suppress(OSError):  # the other end has closed
            while not (until and re.search(until, "\n".join(self.lines))):
                assert select.select([self.keyboard], [], [], 60)[0], self.lines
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


def test_one_display_stands_below_all_that_is_printed_and_leaves_a_line_a_night(terminal):
    shown = terminal()
    first, *printed, bar, steps, detail = shown.read(until=r"3 of 8 \[/tasks\]")
    assert re.fullmatch(r"2026-03-02: extract [\d.]+ s, validate .*, track [\d.]+ s", first)
    assert printed == PRINTED
    assert re.fullmatch(r"night 2 of 2  [━╸╺]{36}  \d:\d\d, about \d:\d\d left", bar)
    assert steps == "2026-03-03  ✓ extract  ✓ validate  ▸ fit  · estimate  · track"
    assert detail == "3 of 8 [/tasks]"
    assert shown.finish() == 0
    assert shown.lines[:5] == [first, *PRINTED]
    assert [line.split(":")[0] for line in shown.lines[5:]] == ["2026-03-03", "the table"]


@pytest.mark.parametrize("columns", [100, 50])
def test_ctrl_c_leaves_a_clean_terminal(terminal, columns):
    shown = terminal(columns=columns)
    shown.read(until="3 of 8")
    os.write(shown.keyboard, b"\x03")
    assert shown.read()[-4:] == [*PRINTED[1:], "ope: Stopped. What had finished is kept."]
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
    assert "+ validate  > fit" in shown.read(until="3 of 8")[-2]
    assert shown.finish(b"!") == 1
    assert shown.lines[1:6] == [*PRINTED, "ope: OSError: the disk is full"]


def test_json_stays_alone_on_standard_output(terminal):
    shown = terminal("--json", stdout=subprocess.PIPE)
    assert shown.read(until="3 of 8")[1:5] == PRINTED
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
    assert labels == [step.label for step in night_steps(DAYS[:2])]
    assert written.count(b"\x1b") == 1  # the one in the message


def test_help_does_not_load_the_display():
    program = "import sys, ope_jobs.cli as c; c.build_parser(); sys.exit('rich' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def test_the_time_left_follows_the_latest_nights_and_not_the_slow_first():
    clock = Clock()
    agenda = Agenda(night_steps(DAYS), clock)
    for day, seconds in zip(DAYS, (30, 2), strict=False):
        for name in NIGHT:
            with agenda.running(f"{day} {name}"):
                clock.now += seconds
                assert (agenda.read().left is None) == (clock.now == 30)
    with agenda.running(f"{DAYS[2]} extract"):
        clock.now += 1
        assert agenda.read().left == pytest.approx(1 + 4 * 2)
        assert agenda.read().fraction == pytest.approx((2 + NIGHT["extract"] / 2) / 3)
        clock.now += 89  # overrunning, it counts as nine tenths done
        assert agenda.read().left == pytest.approx(10 + 4 * 2)


@pytest.mark.parametrize(("first", "expected"), [(5, 5), (16, 7.5), (100, 85)])
def test_the_second_extract_is_not_expected_to_start_spark_again(first, expected):
    clock = Clock()
    agenda = Agenda(night_steps(DAYS[:2]), clock)
    for name in NIGHT:
        with agenda.running(f"{DAYS[0]} {name}"):
            clock.now += first if name == "extract" else 1.25
    assert agenda.read().left == pytest.approx(expected + 5)


def test_the_rest_of_a_blocked_night_is_passed_over():
    clock = Clock()
    agenda = Agenda(night_steps(DAYS[:2], stored=True), clock)
    with agenda.running(f"{DAYS[0]} validate"):
        clock.now += 12
    with agenda.running(f"{DAYS[1]} validate"):
        assert agenda.read().fraction == pytest.approx(0.5)
        assert agenda.read().left == pytest.approx(12 * (1 - NIGHT["extract"]) / NIGHT["validate"])


def test_a_count_goes_by_its_pace_so_far():
    clock = Clock()
    count = Count("study", 100, "runs", clock)
    assert count.read().left is None
    clock.now = 10
    count.advance(20)
    clock.now = 13
    assert (count.read().fraction, count.read().left) == (0.2, 37)


def test_the_display_knows_the_steps_of_a_night():
    from ope_jobs.night.pipeline import STEPS

    assert list(NIGHT) == list(STEPS)
