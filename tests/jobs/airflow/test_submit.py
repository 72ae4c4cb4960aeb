"""Steps through the real spark-submit."""

from datetime import date

import pytest

from ope_jobs.airflow.submit import submit_step
from ope_jobs.airflow.surfaces import Surface
from ope_jobs.base.errors import InputError
from ope_jobs.config import load_config
from tests.jobs.airflow.nights import write_config, write_night

DAY = date(2026, 3, 2)


def surface(folder, command, **sections):
    path = write_config(folder, schedule={"spark_submit": command}, **sections)
    return Surface(path, load_config(path))


def test_a_step_runs_with_the_commands_options(tmp_path, home):
    codec = "spark.sql.parquet.compression.codec=gzip"
    quick = {"master": "local[1]", "settings": {"spark.app.name": "naïve = \\ name"}}
    write_night(tmp_path, DAY)
    submit_step(surface(tmp_path, ["spark-submit", "--conf", codec], spark=quick), DAY, "extract")
    assert list(home.glob("store/shop/2026-03-02/slates-*/slates/*.gz.parquet"))


def test_a_permanent_error_comes_back_as_one(tmp_path, home):
    with pytest.raises(InputError, match=r"^No slates of 2026-03-02 are stored"):
        submit_step(surface(tmp_path, "spark-submit"), DAY, "validate")


def test_the_configs_master_is_used_and_sparks_own_failure_may_be_retried(tmp_path, home):
    with pytest.raises(RuntimeError, match="spark-submit ended with status 1"):
        submit_step(surface(tmp_path, "spark-submit", spark={"master": "none"}), DAY, "validate")


def test_a_missing_program_is_named(tmp_path, home):
    with pytest.raises(InputError, match="no program 'spark-submit --verbose'"):
        submit_step(surface(tmp_path, "spark-submit --verbose"), DAY, "extract")
