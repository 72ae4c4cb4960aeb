"""A night with its logs and its store on a real S3 server, and no connector in Spark."""

import subprocess
import sys

import pytest

from tests.jobs.airflow.nights import COPIES, write_config, write_night
from tests.jobs.logs import DAY, value

REVIEW = """
import sys
from ope_jobs.cli import main

status = main(["review", *sys.argv[1:]])
sys.exit(status or "pyspark.java_gateway" in sys.modules and "Spark was loaded")
"""


@pytest.fixture
def path(tmp_path, bucket):
    write_night(tmp_path / "logs", DAY)
    bucket.put_folder(tmp_path / "logs", "logs")
    bucket.put("logs/impressions/date=2026-03-20/part.parquet", b"never opened")
    return write_config(
        tmp_path / "shop",
        log={"path": f"{bucket.uri}/logs/impressions", "filter": "date = '2026-03-02'"},
        store={"path": f"s3://{bucket.name}/store"},
        spark={"settings": bucket.settings},
    )


def test_a_night_a_rerun_from_stored_slates_and_a_review(ope, path, bucket, home, tmp_path):
    result = ope("run", path, "--date", DAY, "--json").json
    assert (result["counts"]["slates"], value(result)) == (2 * COPIES, pytest.approx(1.35))
    assert not list(home.glob("staged/*/"))

    for name in bucket.names(f"store/shop/{DAY}/"):
        if "/slates" not in name:
            bucket.client.delete_object(Bucket=bucket.name, Key=name)
    assert value(ope("run", path, "--date", DAY, "--stored", "--json").json) == value(result)

    page = tmp_path / "review.html"
    command = [sys.executable, "-c", REVIEW, path, "--date", str(DAY), "--out", page]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert str(DAY) in page.read_text()


def test_a_damaged_file_is_named_by_its_uri(ope, path, bucket):
    bucket.put(key := f"logs/impressions/date={DAY}/torn.parquet", b"PAR1 and no more")
    run = ope("run", path, "--date", DAY)
    assert run.status == 2
    assert f"{bucket.uri}/{key}" in run.err
    assert not bucket.names("store")
