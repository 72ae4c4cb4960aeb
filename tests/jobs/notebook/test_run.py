"""`ope_jobs.run` in a session that is not its own."""

import copy
import json
import subprocess
import sys
from datetime import datetime
from xml.etree import ElementTree

import pandas as pd
import pytest

import ope_jobs
from ope_core import InputError
from tests.jobs.logs import DAY, base_log, configure, looped_rips, softmax_of, value, write
from tests.jobs.sessions import assert_same_numbers, sensitive_log, set_unusually, state


@pytest.mark.usefixtures("in_workers")
def test_it_gives_the_commands_numbers_and_leaves_the_session_as_it_was(ope, spark, tmp_path):
    path, shown, listed = sensitive_log(tmp_path / "in")
    spark.range(3).cache().createOrReplaceTempView("theirs")
    spark.sparkContext.setLocalProperty("spark.jobGroup.id", "theirs")
    try:
        with set_unusually(spark):
            before = state(spark)
            result = ope_jobs.run(path, str(DAY), spark=spark)
            assert state(spark) == before
        assert spark.sparkContext.getLocalProperty("spark.jobGroup.id") == "theirs"
    finally:
        spark.catalog.dropTempView("theirs")
        spark.sparkContext.setLocalProperty("spark.jobGroup.id", None)

    assert value(result) == pytest.approx(looped_rips(shown, listed, softmax_of(lambda c: c.new)))
    assert result["counts"]["malformed_impressions"] == 1
    assert result == ope("run", path, "--date", DAY, "--json").json  # from the stored steps
    configure(path.parent, store={"path": "afresh"})
    assert_same_numbers(result, ope("run", path, "--date", DAY, "--json").json)


def test_a_damaged_file_is_an_error_also_in_an_active_session_that_skips_them(
    spark, home, tmp_path
):
    path = write(tmp_path / "in")
    file = path.parent / "impressions.parquet"
    file.write_bytes(file.read_bytes()[:-20])
    with set_unusually(spark):
        before = state(spark)
        with pytest.raises(InputError, match=r"impressions\.parquet"):
            ope_jobs.run(str(path), DAY)
        assert state(spark) == before


def test_it_reads_the_callers_view_and_shows_names_as_text(spark, home, tmp_path):
    name = "<img src=x onerror=alert(1)>&"
    path = write(tmp_path / "in", policies={name: {"kind": "softmax", "score": "score"}})
    spark.read.parquet(str(path.parent / "impressions.parquet")).createOrReplaceTempView("shown")
    configure(path.parent, log={"path": None, "table": "shown"})
    try:
        result = ope_jobs.run(path, pd.Timestamp(DAY), DAY, spark)
    finally:
        spark.catalog.dropTempView("shown")

    assert value(result, policy=name) == pytest.approx(1.35)
    page = ElementTree.fromstring(result._repr_html_())
    assert page.find(".//img") is None
    assert name in [cell.text for cell in page.iter("td")]
    assert repr(result).startswith(f"test, {DAY}: 2 slates")
    assert json.loads(json.dumps(result)) == copy.deepcopy(result) == dict(result)


def test_a_blocked_night_is_returned_with_its_reasons_and_no_estimate(spark, home, tmp_path):
    path = write(tmp_path / "in", base_log().assign(propensity=0.0))
    result = ope_jobs.run(path, DAY, spark=spark)
    assert (result["status"], result["estimates"]) == ("blocked", [])
    assert result["nights"][0]["reasons"][0] in "".join(
        ElementTree.fromstring(result._repr_html_()).itertext()
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("ope.yaml", "yesterday"), "`first`: 'yesterday' is not a day"),
        (("ope.yaml", datetime(2026, 3, 2, 23)), "`first`: .* is not a day"),
        (("ope.yaml", "2026-03-02", "2026-03-01"), "`last` must be"),
        (({"name": "home"}, DAY), "`config` is the path"),
        (("ope.yaml", DAY, None, "local[2]"), "`spark` is a SparkSession"),
        (("absent.yaml", DAY), "no such config file"),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        ope_jobs.run(*arguments)


def test_importing_the_package_and_the_command_loads_nothing_heavy():
    code = (
        "import sys, ope_jobs.cli; ope_jobs.cli.build_parser(); "
        "assert not {'pyspark', 'pandas', 'pydantic'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
