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


def test_spark_connect_is_not_submitted_to(tmp_path):
    with pytest.raises(InputError, match="exclude each other"):
        surface(tmp_path, "spark-submit", spark={"remote": "local[1]"})


def test_a_missing_program_is_named(tmp_path, home):
    with pytest.raises(InputError, match="no program 'spark-submit --verbose'"):
        submit_step(surface(tmp_path, "spark-submit --verbose"), DAY, "extract")


def test_the_local_session_gets_the_options_that_reach_files_and_no_others(tmp_path):
    file = tmp_path / "spark.conf"
    file.write_text("# spark.hadoop.no 1\nspark.hadoop.a  from file\nspark.hadoop.b=from file\n")
    command = ["spark-submit", "--verbose", "--jars=a.jar,b.jar", "--packages", "g:a:1"]
    command += ["--conf", "spark.jars=loses", "-c", "spark.hadoop.b=x=y", "--master", "yarn"]
    command += ["--conf", "spark.driver.host=far", "--properties-file", str(file)]
    spark = {"master": "yarn", "settings": {"spark.hadoop.b": "loses", "spark.hadoop.c": "stays"}}
    local = surface(tmp_path, command, spark=spark).in_process.spark
    assert local.master is None
    assert local.settings == {
        "spark.jars": "a.jar,b.jar",
        "spark.jars.packages": "g:a:1",
        "spark.hadoop.a": "from file",
        "spark.hadoop.b": "x=y",
        "spark.hadoop.c": "stays",
    }
