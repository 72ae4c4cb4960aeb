"""A platform that refuses settings gets the right numbers, or a message."""

import logging

import pytest
from pyspark.errors import AnalysisException

import ope_jobs
from ope_core import InputError
from ope_jobs.config.settings import Spark
from ope_jobs.spark.settings import CSV_PRUNING, NEEDED
from ope_jobs.spark.tuning import Tuning
from tests.jobs.logs import DAY, base_log, configure, value, write
from tests.jobs.sessions import sensitive_log, set_unusually


@pytest.fixture
def guarded(spark, monkeypatch):
    """A session with Spark's defaults. As on serverless Databricks, all but a few of its settings
    can be neither read nor set."""
    pysparks_own = "spark.python.sql.dataFrameDebugging.enabled"  # read once in each process
    allowed, conf = {*NEEDED, pysparks_own}, type(spark.conf)

    def guard(method):
        def call(self, key, *rest):
            if key not in allowed:
                raise AnalysisException(f"[CONFIG_NOT_AVAILABLE] {key} is not available.")
            return method(self, key, *rest)

        return call

    spark.conf.unset(CSV_PRUNING)
    with monkeypatch.context() as patch:
        for name in ("get", "set", "unset"):
            patch.setattr(conf, name, guard(getattr(conf, name)))
        yield spark
    spark.conf.set(CSV_PRUNING, "false")


def test_parquet_in_dated_folders_needs_none_of_the_refused_settings(guarded, home, tmp_path):
    path = write(tmp_path / "in", log={"path": "log", "filter": "shop = '007'"})
    for shop, rows in (("007", base_log()), ("7", base_log().assign(slate_id="other"))):
        folder = path.parent / f"log/date={DAY}/shop={shop}"
        folder.mkdir(parents=True)
        rows.to_parquet(folder / "part.parquet")
    assert value(ope_jobs.run(path, DAY, spark=guarded)) == pytest.approx(1.35)


def test_sparks_own_reader_needs_none_of_the_refused_settings(guarded, home, tmp_path):
    path = write(tmp_path / "in", spark={"shortcuts": False})
    assert value(ope_jobs.run(path, DAY, spark=guarded)) == pytest.approx(1.35)


def test_csv_is_refused_where_its_damaged_rows_would_pass(guarded, home, tmp_path):
    path, *_ = sensitive_log(tmp_path / "in")
    with pytest.raises(InputError, match=f"impressions.csv.*{CSV_PRUNING}"):
        ope_jobs.run(path, DAY, spark=guarded)


def test_a_refused_setting_that_results_depend_on_is_an_error(spark, home, tmp_path, monkeypatch):
    path, conf = write(tmp_path / "in"), type(spark.conf)
    real = conf.set

    def refuse(self, key, setting):
        if key == "spark.sql.files.ignoreCorruptFiles":
            raise RuntimeError("Not allowed.")
        real(self, key, setting)

    with set_unusually(spark), monkeypatch.context() as patch:
        patch.setattr(conf, "set", refuse)
        with pytest.raises(InputError, match="ignoreCorruptFiles to false"):
            ope_jobs.run(configure(path.parent), DAY, spark=spark)
        assert spark.conf.get("spark.sql.session.timeZone") == "Asia/Tokyo"


def test_the_configs_settings_are_applied_and_undone(spark, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("ope"), "propagate", True)
    settings = {
        "spark.sql.warehouse.dir": "/static",
        "spark.hadoop.fs.example.region": "north",
        "spark.sql.execution.arrow.pyspark.enabled": "true",  # shows another key's value
    }
    before, tuning = spark.sql("SET").collect(), Tuning(spark)
    tuning.apply(Spark(settings=settings), 0)
    assert spark.conf.get("fs.example.region") == "north"
    tuning.restore()
    assert spark.sql("SET").collect() == before
    assert "does not take spark.sql.warehouse.dir" in caplog.text
