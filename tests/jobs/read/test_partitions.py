"""The days of a catalog table, and of a folder that Hadoop spells in its own way."""

import re
from datetime import date

import pandas as pd
import pytest

from ope_jobs.config import Config
from ope_jobs.config.sources import Source
from ope_jobs.read.listing import Days
from ope_jobs.read.parts import open_parts

NEW_YEAR = Days(date(2025, 12, 31), date(2026, 1, 1))
WRITTEN = {
    "date": "date(t)",
    "timestamp": "t",
    "local": "cast(t as timestamp_ntz)",
    "dashes": "date_format(t, 'yyyy-MM-dd')",
    "hours": "date_format(t, 'yyyy-MM-dd-HH')",
    "digits": "date_format(t, 'yyyyMMdd')",
    "int": "int(date_format(t, 'yyyyMMdd'))",
    "long": "bigint(date_format(t, 'yyyyMMddHH'))",
}


def opened(spark, days, **source):
    (part,) = open_parts(spark, Config.model_construct(), "impressions", Source(**source), days)
    return part.frame


@pytest.fixture(scope="module")
def table(spark):
    times = "'2025-06-01 12:00', '2025-12-30 23:59', '2025-12-31 00:00', '2026-01-01 23:59'"
    rows = spark.sql(f"select posexplode(array({times}, '2026-01-02 00:00')) as (n, text)")
    columns = (f"{sql} as by_{name}" for name, sql in WRITTEN.items())
    rows = rows.selectExpr("n", "timestamp(text) as t").selectExpr("n", *columns)
    rows.write.saveAsTable("by_days", mode="overwrite")
    return "by_days"


@pytest.mark.parametrize("name", WRITTEN)
def test_the_scan_is_given_bounds_on_the_bare_column(spark, table, name):
    """No column here is a partition, so the plan shows what a connector would be handed."""
    frame = opened(spark, NEW_YEAR, table=table, partition=f"by_{name}")
    assert sorted(row["n"] for row in frame.collect()) == [2, 3]
    formatted = spark._jvm.PythonSQLUtils.explainString(frame._jdf.queryExecution(), "formatted")
    (pushed,) = re.findall(r"PushedFilters: .*", formatted)
    assert re.search(rf"GreaterThanOrEqual\(by_{name},2025-?12-?31", pushed)
    assert re.search(rf"LessThan\(by_{name},2026-?01-?02", pushed)


@pytest.mark.parametrize("name", ["date", "digits", "int"])
@pytest.mark.parametrize(
    ("last", "rows"), [(date(2025, 12, 1), [0]), (date.max, [4]), (date(2020, 1, 1), [])]
)
def test_a_snapshot_is_the_latest_day_so_far(spark, table, name, last, rows):
    frame = opened(spark, Days(last=last, snapshot=True), table=table, partition=f"by_{name}")
    assert [row["n"] for row in frame.collect()] == rows


def test_a_uri_without_a_host_keeps_its_partition_columns(spark, tmp_path):
    """viewfs:///x is answered with viewfs://lake/x, just as hdfs:///x is with the name node."""
    rows = pd.DataFrame({"n": [1, 2], "dt": ["2026-01-01", "2026-01-05"], "shop": "a b"})
    rows.to_parquet(tmp_path / "log", partition_cols=["dt", "shop"])
    settings = {
        "fs.defaultFS": "viewfs://lake",
        "fs.viewfs.mounttable.lake.link./data": tmp_path.as_uri(),
    }
    try:
        for key, value in settings.items():
            spark.conf.set(key, value)
        (row,) = opened(spark, NEW_YEAR, path="viewfs:///data/log").collect()
    finally:
        for key in settings:
            spark.conf.unset(key)
    assert (row["n"], row["dt"], row["shop"]) == (1, "2026-01-01", "a b")
