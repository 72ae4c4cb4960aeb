"""Every test gets its own OPE_HOME. Tests in one process share Spark and one MLflow database."""

import json
import os
import shutil
from dataclasses import dataclass

import pytest

from ope_jobs.cli import main
from tests.jobs import s3

s3.keep_sdks_at_home()


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from ope_jobs.config.settings import Spark
    from ope_jobs.spark.session import session

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OPE_HOME", str(tmp_path_factory.mktemp("spark")))
        return session(Spark(), input_bytes=0)


@pytest.fixture(scope="session")
def empty_mlflow_db(tmp_path_factory):
    """Creating MLflow's schema takes seconds, so tests copy this one."""
    from ope_jobs.store.tracking import connect

    folder = tmp_path_factory.mktemp("mlflow")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OPE_HOME", str(folder))
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        connect()
    return folder / "mlflow.db"


@pytest.fixture
def home(tmp_path, monkeypatch, empty_mlflow_db):
    folder = tmp_path / "home"
    folder.mkdir()
    shutil.copy(empty_mlflow_db, folder)
    monkeypatch.setenv("OPE_HOME", str(folder))
    for name in [name for name in os.environ if name.startswith("MLFLOW_TRACKING")]:
        monkeypatch.delenv(name)
    return folder


@pytest.fixture(scope="session")
def s3_endpoint():
    with s3.server() as endpoint:
        yield endpoint


@pytest.fixture
def bucket(s3_endpoint):
    return s3.Bucket.create(s3_endpoint)


@pytest.fixture
def in_workers(monkeypatch):
    """No night counts as small, so Spark's workers validate and estimate."""
    monkeypatch.setattr("ope_jobs.night.slates._SMALL", 0)


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def ope(spark, home, capsys):
    """Run the command in this process."""

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return run
