"""Each change to the store fails in turn, and the last good night survives."""

from contextlib import suppress
from dataclasses import replace
from itertools import count

import pytest
from pyarrow import fs

from ope_jobs.config import load_config
from ope_jobs.config.settings import Spark
from ope_jobs.night.pipeline import NightRun
from ope_jobs.spark.files import LocalFiles, files_at, hadoop
from ope_jobs.spark.files.clouds import Access
from ope_jobs.spark.files.objects import ObjectFiles
from ope_jobs.store.nights import Store
from tests.jobs.airflow.nights import write_config, write_night
from tests.jobs.logs import DAY, stored_result, value
from tests.jobs.store.outages import PLACES
from tests.jobs.store.proxy import Outage

FOR_GOOD = 10**6  # failures in a row, which is what a killed run looks like to the store


@pytest.fixture
def place(request, tmp_path, home):
    with PLACES[request.param](request, tmp_path / "lake") as found:
        yield found


def config_at(place, folder):
    return write_config(folder, store={"path": place.path}, spark={"settings": place.settings})


def outages(place, action, length=1):
    """Run `action` once for each change that it makes, with that change failing."""
    for number in count(1):
        place.outage.fail(number, number + length - 1)
        with suppress(Exception):
            action()
        if place.outage.fail(0, 0) < number:
            return
        yield number


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("place", "length"),
    [
        *((name, FOR_GOOD) for name in ("folder", "s3", "hadoop-s3", "hadoop-other")),
        *((name, 1) for name in ("folder", "hadoop-s3", "hadoop-other")),
        *(slow(name, FOR_GOOD) for name in ("gcs", "azure")),
        *(slow(name, 1) for name in ("s3", "gcs", "azure")),
    ],
    indirect=["place"],
)
def test_an_output_is_the_old_one_or_the_new_and_the_next_run_mends_all(place, length, tmp_path):
    night = Store(load_config(config_at(place, tmp_path))).night(DAY)

    def publish(text):
        return night.publish("record", None, lambda folder: folder.write("a", text) or {})

    publish(b"old")
    survivors = set()
    for _ in outages(place, lambda: publish(b"new"), length):
        survivors.add(night.output("record").folder.read("a"))
        mended = publish(b"old")
        stored = night.folder.files.children(night.folder.path)
        assert [entry.name for entry in stored if entry.is_folder] == [mended.token]
    assert survivors == {b"old", b"new"}
    assert night.output("record").folder.read("a") == b"new"


@pytest.mark.parametrize("place", ["hadoop-other"], indirect=True)
def test_a_file_outlasts_two_stopped_writers_in_a_row(place):
    files, path = files_at(place.path, Spark(settings=place.settings)), f"{place.path}/a"
    files.write(path, b"old")
    for first in range(1, 7):
        for second in range(1, 7):
            for stop in (first, second):
                place.outage.fail(stop, FOR_GOOD)
                with suppress(Exception):
                    files.write(path, b"new")
                assert files.read(path) in (b"old", b"new")
            place.outage.fail(0, 0)
            files.write(path, b"old")
    files.remove(path)
    with pytest.raises(FileNotFoundError):
        files.read(path)


def test_the_rename_that_hdfs_is_asked_for_replaces_a_file(spark, tmp_path, monkeypatch):
    """Hadoop's local file system takes the same call."""
    monkeypatch.setattr(hadoop, "_RENAMES_OVER", ("file",))
    for data in (b"old", b"new"):
        hadoop.HadoopFiles(spark).write(f"file:{tmp_path}/a", data)
    assert (tmp_path / "a").read_bytes() == b"new" and not (tmp_path / ".a.next").exists()


def test_a_client_that_empties_a_file_on_opening_it_loses_nothing(tmp_path):
    """Arrow's local client does so, like its client for Azure."""
    files = ObjectFiles(Access(fs.LocalFileSystem.__name__, str(tmp_path), {}, (), []))
    files.write("abfs://box/record.json", b"old")
    with pytest.raises(TypeError):
        files.write("abfs://box/record.json", object())
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_nothing_is_swept_where_a_write_is_dropped_in_silence(home, tmp_path, monkeypatch):
    night = Store(load_config(write_config(tmp_path))).night(DAY)
    night.publish("record", None, lambda folder: folder.write("a", b"old") or {})
    monkeypatch.setattr(LocalFiles, "write", lambda *_: None)
    with pytest.raises(OSError, match="does not read back"):
        night.publish("record", None, lambda _: {})
    assert night.output("record").folder.read("a") == b"old"


def by_file(place, files, monkeypatch):
    """The place, with outages that each cut one file's write short, or prevent one removal."""

    def failing(method, first):
        def call(*arguments):
            if not outage.strikes():
                return method(*arguments)
            place.outage.fail(first, FOR_GOOD)
            try:
                return method(*arguments)
            finally:
                place.outage.fail(0, 0)

        return call

    outage, kind = Outage(), type(files)
    for name, first in (("write", 2), ("upload", 2), ("remove", 1)):
        if hasattr(kind, name):
            monkeypatch.setattr(kind, name, failing(getattr(kind, name), first))
    return replace(place, outage=outage)


@pytest.mark.slow
@pytest.mark.usefixtures("spark")
@pytest.mark.parametrize("place", PLACES, indirect=True)
def test_a_whole_night_is_the_old_one_or_the_new(place, tmp_path, monkeypatch):
    """Late rows without a click halve the night's value."""

    def contents(folder):
        for entry in store.files.children(folder):
            if not entry.name.startswith("."):
                yield from contents(entry.path) if entry.is_folder else [entry.path]

    path = config_at(place, tmp_path / "shop")
    store, run = Store(load_config(path)), lambda: NightRun(load_config(path), DAY).run()
    write_night(path.parent, DAY)
    run()
    good = {file: store.files.read(file) for file in contents(store.path)}
    write_night(path.parent, DAY, part="late")
    if not place.path.startswith("s3://"):  # there each change fails, and so Spark's own do too
        place = by_file(place, store.files, monkeypatch)
    survivors = []
    for number in outages(place, run):
        survivors.append(round(value(stored_result(path, DAY, DAY)), 6))
        print(f"change {number} failed, and the night's value is {survivors[-1]}", flush=True)
        store.files.remove(f"{store.path}/{DAY}")
        for file, data in good.items():
            store.files.write(file, data)
    assert set(survivors) == {1.35, 0.675}
    assert value(stored_result(path, DAY, DAY)) == pytest.approx(0.675)
