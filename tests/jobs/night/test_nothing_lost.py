"""Real processes are killed, run out of disk, lose MLflow and race each other."""

import socket
import sqlite3
import subprocess
import time
from contextlib import closing

import pytest

from ope_jobs.config import load_config
from ope_jobs.night.pipeline import NightRun
from ope_jobs.store.tracking import connect
from tests.jobs.logs import (
    DAY,
    looped_rips,
    softmax_log,
    softmax_of,
    stored_result,
    value,
    write_softmax,
)
from tests.jobs.processes import finish, kill, start


class Night:
    """A night with a good result, whose input has changed since."""

    def __init__(self, ope, folder, **sections):
        shown, listed = softmax_log(100)
        self.path = write_softmax(folder, shown, listed, q_model="zero", **sections)
        self.old = value(ope("run", self.path, "--date", DAY, "--json").json)
        shown["click"] = 1 - shown["click"]
        shown.to_parquet(folder / "impressions.parquet", index=False)
        self.new = pytest.approx(looped_rips(shown, listed, softmax_of(lambda c: c["new"])))

    def stored(self):
        return value(stored_result(self.path, DAY, DAY))

    def tracked(self):
        runs = [run.data for run in connect().search_runs(["1"])]
        return [run.metrics["clicks/rips"] for run in runs if {"policy", "day"} <= run.tags.keys()]


def test_a_run_killed_in_any_step_loses_nothing(ope, tmp_path, home):
    night = Night(ope, tmp_path)
    folder = home / "store/test" / str(DAY)

    def written(pattern):
        if pattern:
            return set(folder.glob(pattern))
        with closing(sqlite3.connect(home / "mlflow.db", timeout=60)) as database:
            return set(database.execute("select run_uuid from runs"))

    # Each is killed as soon as its step has written something.
    traces = {"extract": "slates-*/*", "validate": "validation-*", "fit": "model-*"}
    traces |= {"estimate": "estimates-*", "track": None}
    for step, pattern in traces.items():
        before, process = written(pattern), start(night.path)
        while written(pattern) <= before:
            assert process.poll() is None, process.communicate()[1]
            time.sleep(0.002)
        kill(process.pid)
        process.communicate()
        assert night.stored() in (night.old, night.new)
        assert night.tracked() == [night.old]
        if step in ("extract", "validate", "fit"):  # so that the next process goes further
            NightRun(load_config(night.path), DAY).step(step)

    assert value(ope("run", night.path, "--date", DAY, "--json").json) == night.new
    assert night.tracked() == [night.new]
    assert all(run.info.status == "FINISHED" for run in connect().search_runs(["1"]))


def test_two_runs_of_one_night_agree_and_one_without_mlflow_keeps_its_result(ope, tmp_path):
    night = Night(ope, tmp_path)
    with socket.socket() as refusing:  # bound and not listening: ours, and nothing answers
        refusing.bind(("127.0.0.1", 0))
        uri = f"http://user:hush-hush@127.0.0.1:{refusing.getsockname()[1]}"
        cut_off = start(night.path, MLFLOW_TRACKING_URI=uri, MLFLOW_HTTP_REQUEST_MAX_RETRIES="0")
        racers = [start(night.path), start(night.path)]
        status, _, err = finish(cut_off)
    assert status == 1
    assert "hush-hush" not in err
    (_, first, _), (_, second, _) = map(finish, racers)
    assert first == second
    assert value(first) == night.stored() == night.new
    assert night.tracked() == [night.new]


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", disk]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("filling a disk needs the right to mount a small one")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_full_disk_leaves_the_last_result(ope, tmp_path, small_disk):
    night = Night(ope, tmp_path, store={"path": str(small_disk)})
    with pytest.raises(OSError, match="No space"):
        (small_disk / "filler").write_bytes(bytes(5 * 2**20))
    status, _, err = finish(start(night.path))
    assert status == 1
    assert "No space left" in err
    assert night.stored() == night.old
    (small_disk / "filler").unlink()
    assert value(ope("run", night.path, "--date", DAY, "--json").json) == night.new


def test_a_store_from_a_later_format_is_refused_and_left_alone(ope, tmp_path, home):
    manifest = home / "store/test" / str(DAY) / "slates.json"
    manifest.parent.mkdir(parents=True)
    manifest.write_text('{"format": 99}')
    run = ope("run", write_softmax(tmp_path, *softmax_log(5)), "--date", DAY)
    assert (run.status, manifest.read_text()) == (2, '{"format": 99}')
    assert "Upgrade" in run.err
