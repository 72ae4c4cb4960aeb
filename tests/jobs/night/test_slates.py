"""A pass over the stored slates gives the same sums whoever reads them."""

import logging
import os
from dataclasses import replace

import pytest

from ope_jobs.config import load_config
from ope_jobs.night.extract.step import extract
from ope_jobs.night.prepared import tally_count
from ope_jobs.night.slates import StoredSlates
from ope_jobs.spark.files import LocalFiles
from ope_jobs.store.batch import Batch
from tests.jobs.logs import DAY, configure, softmax_log, write_softmax

pytestmark = pytest.mark.usefixtures("spark", "home")


def test_the_driver_the_workers_and_sparks_reader_agree(tmp_path, monkeypatch, caplog):
    driver = os.getpid()

    class DriversFiles(LocalFiles):
        def open(self, file):
            if os.getpid() != driver:
                raise PermissionError("no credentials here")
            return super().open(file)

    shown, listed = softmax_log(300)
    config = load_config(write_softmax(tmp_path, shown, listed))
    output = extract(config, DAY)

    def read(config, output):
        slates = StoredSlates(config, output).for_policies({})
        shape = slates.shape

        def count(rows, totals):
            outcomes = Batch(shape, rows).outcomes
            key = (str(os.getpid() == driver), *sorted(rows.schema.names))
            totals.add(key, tally_count(outcomes, outcomes.rewards["click"].sum(axis=1)))

        ((key, tally),) = slates.total(slates.evaluated, count).tallies.items()
        stored = [slates.layout.stored("candidate", name) for name in ("live", "price", "new")]
        assert [name in key for name in stored] == [True, True, False]
        assert tally.total("slates") == shown["click"].sum()
        return "driver" if key[0] == "True" else "workers"

    assert read(config, output) == "driver"
    assert read(load_config(configure(tmp_path, spark={"shortcuts": False})), output) == "workers"
    monkeypatch.setattr("ope_jobs.night.slates._SMALL", 0)
    with caplog.at_level(logging.INFO):
        assert read(config, output) == "workers"
        assert "Arrow cannot" not in caplog.text
        barred = replace(output, folder=replace(output.folder, files=DriversFiles()))
        assert read(config, barred) == "workers"
    assert "Arrow cannot: PermissionError: no credentials here" in caplog.text
