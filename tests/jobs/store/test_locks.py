"""Runs on different machines, which here are processes with different homes, on one S3 store."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

from ope_jobs.config import load_config
from ope_jobs.store import locks, nights
from ope_jobs.store.locks import OvertakenError
from ope_jobs.store.nights import Store
from tests.jobs.airflow.nights import write_config
from tests.jobs.logs import DAY

MACHINE = """
import sys, time
from datetime import date
from ope_jobs.config import load_config
from ope_jobs.store import locks, nights
from pathlib import Path

locks.LEASE_SECONDS = float(sys.argv[2])
night = nights.Store(load_config(Path(sys.argv[1]))).night(date(2026, 3, 2))

def wait(word):
    print(word, flush=True)
    input()

def slowly(folder):
    folder.write("a", b"theirs")
    wait("building")
    folder.write("b", b"theirs")
    return {}
"""
COUNT = """
wait("ready")
for _ in range(5):
    with night.lock():
        count = int(night.folder.read("count"))
        time.sleep(0.05)
        night.folder.write("count", b"%d" % (count + 1))
assert "pyspark" not in sys.modules
"""
PUBLISH = 'night.publish("slates", None, slowly)'


@pytest.fixture
def path(tmp_path, bucket, monkeypatch):
    monkeypatch.setenv("OPE_HOME", str(tmp_path / "here"))
    return write_config(tmp_path, store={"path": bucket.uri}, spark={"settings": bucket.settings})


@pytest.fixture
def night(path):
    return Store(load_config(path)).night(DAY)


@contextmanager
def machine(path, home, code, lease=300):
    """Yields when the process waits for a line."""
    with subprocess.Popen(
        [sys.executable, "-c", MACHINE + code, path, str(lease)],
        env=os.environ | {"OPE_HOME": str(path.parent / home)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            assert process.stdout.readline(), process.stderr.read()
            yield process
        finally:
            process.kill()


def go_on(process):
    errors = process.communicate("\n", timeout=120)[1]
    return process.returncode, errors


def fill(folder):
    folder.write("a", b"ours")
    folder.write("deep/b", b"ours")
    return {}


def outputs(bucket):
    return {name.split("/")[2] for name in bucket.names(f"shop/{DAY}/slates-")}


def test_two_machines_never_hold_a_night_together(path, night, bucket):
    night.folder.write("count", b"0")
    with machine(path, "one", COUNT) as one, machine(path, "two", COUNT) as two:
        print(file=one.stdin, flush=True)
        assert go_on(two) == (0, "")
        assert one.wait(120) == 0
    assert night.folder.read("count") == b"10"
    assert not bucket.names("shop/.locks")


def test_a_lease_is_renewed_while_its_run_lives_and_lapses_when_it_freezes(
    path, night, bucket, monkeypatch
):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 4)
    with machine(path, "there", PUBLISH, lease=4) as other:
        began, frozen = time.monotonic(), []

        def pause(seconds, sleep=time.sleep):
            if time.monotonic() - began > 7 and not frozen:
                other.send_signal(signal.SIGSTOP)
                frozen.append(True)
            sleep(seconds)

        monkeypatch.setattr(time, "sleep", pause)
        ours = night.publish("slates", None, fill)
        assert frozen
        other.send_signal(signal.SIGCONT)
        status, errors = go_on(other)
    assert status == 1
    assert "Another run has taken over the night 2026-03-02" in errors
    assert night.output("slates") == ours
    assert outputs(bucket) == {ours.token}


def test_a_killed_run_on_this_machine_is_not_waited_for_and_is_swept(path, night, bucket):
    with machine(path, "here", PUBLISH):
        pass
    assert bucket.names("shop/.locks")
    assert {night.publish("slates", None, fill).token} == outputs(bucket)


def test_with_no_lock_at_all_a_writers_files_stay_and_it_does_not_publish(
    path, night, bucket, monkeypatch
):
    monkeypatch.setattr(locks.Lease, "_claim", lambda lease: lease._write() or True)
    with machine(path, "there", PUBLISH) as other:
        ours = night.publish("slates", None, fill)
        assert len(outputs(bucket)) == 2
        assert "taken over" in go_on(other)[1]
    assert night.output("slates").folder.read("deep/b") == b"ours"
    assert outputs(bucket) == {ours.token}


def test_nothing_is_published_from_slates_that_were_replaced_meanwhile(night, bucket):
    slates = night.publish("slates", None, fill)

    def estimate(folder):
        manifest = night.folder.read("slates.json")
        bucket.put(f"shop/{DAY}/slates.json", manifest.replace(slates.token.encode(), b"slates-2"))
        return fill(folder)

    with night.lock(), pytest.raises(OvertakenError):
        night.output("slates")
        night.publish("estimates", None, estimate)
    assert not bucket.names(f"shop/{DAY}/estimates")


def test_a_replaced_output_goes_at_once_and_an_abandoned_one_after_a_day(
    path, night, bucket, monkeypatch
):
    with machine(path, "there", PUBLISH) as other:
        assert go_on(other)[0] == 0
    bucket.put(f"shop/{DAY}/slates-0123456789ab/slates/_temporary/part")
    assert {night.publish("slates", None, fill).token, "slates-0123456789ab"} == outputs(bucket)
    monkeypatch.setattr(nights, "_ABANDONED", -5)
    assert {night.publish("slates", None, fill).token} == outputs(bucket)
    night.discard("slates")
    assert not bucket.names()
