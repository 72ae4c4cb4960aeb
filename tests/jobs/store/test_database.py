"""The embedded MLflow database, after another version of MLflow has had it."""

import sqlite3
from contextlib import closing
from pathlib import Path

import mlflow
from alembic.script import ScriptDirectory

from ope_jobs.store.tracking import connect, tracking_uri


def stamp(file, revision):
    with closing(sqlite3.connect(file)) as connection, connection:
        connection.execute("update alembic_version set version_num = ?", [revision])


def test_a_later_mlflows_database_is_left_alone(home):
    stamp(home / "mlflow.db", "0f0f0f0f0f0f")
    before = (home / "mlflow.db").read_bytes()
    assert tracking_uri() == f"sqlite:///{home}/mlflow-{mlflow.__version__}.db"
    assert (home / "mlflow.db").read_bytes() == before


def test_an_earlier_mlflows_database_is_migrated_and_a_copy_is_kept(home):
    """MLflow itself migrates one that lacks a table. This one has them all."""
    scripts = ScriptDirectory(str(Path(mlflow.__file__).parent / "store/db_migrations"))
    earlier = scripts.get_revision("head").down_revision
    stamp(home / "mlflow.db", earlier)
    assert connect().get_experiment_by_name("Default")
    assert tracking_uri() == f"sqlite:///{home}/mlflow.db"
    assert (home / f"mlflow.db.{earlier}").exists()
