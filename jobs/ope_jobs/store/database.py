"""The embedded MLflow database, which several versions of MLflow may open in turn."""

import sqlite3
import subprocess
import sys
from contextlib import closing
from functools import cache
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from ope_jobs.base.home import ope_home
from ope_jobs.base.progress import log


def embedded_database() -> Path:
    """No MLflow can open what a later one has migrated. It then gets a file of its own."""
    shared = ope_home() / "mlflow.db"
    revision = _revision(shared)
    return shared if revision is None or _is_known(revision) else _beside(shared)


def migrate(database: Path) -> None:
    """Bring an earlier MLflow's database up to date. A migration can fail halfway: keep a copy."""
    copy = database.with_name(f"{database.name}.{_revision(database)}")
    if not copy.exists():
        with closing(sqlite3.connect(database)) as source, closing(sqlite3.connect(copy)) as target:
            source.backup(target)
    log.info("Migrating %s to this MLflow. What it was is kept as %s", database, copy.name)
    command = [sys.executable, "-m", "mlflow", "db", "upgrade", f"sqlite:///{database}"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(
            f"MLflow cannot migrate {database}: {done.stderr.strip()[-500:]}\n"
            f"Move it away to start a new one. What it was is kept as {copy}."
        )


def admit_sqlalchemy() -> None:
    """MLflow 2 and early 3 allow SQLAlchemy 2.1, yet import a pool from it that has gone."""
    from sqlalchemy import pool

    vars(pool).setdefault("FallbackAsyncAdaptedQueuePool", pool.AsyncAdaptedQueuePool)


def _revision(database: Path) -> str | None:
    try:
        with closing(sqlite3.connect(f"{database.as_uri()}?mode=ro", uri=True)) as connection:
            found = connection.execute("select version_num from alembic_version").fetchone()
    except sqlite3.Error:  # it is not there yet, or MLflow will say what is wrong with it
        return None
    return found and str(found[0])


@cache
def _is_known(revision: str) -> bool:
    """Read from MLflow's files, as importing it would take seconds while a DAG is parsed."""
    spec = find_spec("mlflow")
    package = Path(spec.origin).parent if spec and spec.origin else Path()
    migrations = list(package.glob("store/db_migrations/versions/*.py"))
    return not migrations or any(revision.encode() in file.read_bytes() for file in migrations)


@cache
def _beside(shared: Path) -> Path:
    own = shared.with_name(f"mlflow-{version('mlflow')}.db")
    log.warning(
        "%s belongs to a later MLflow, so this one uses %s. The nights' results are not affected, "
        "but runs and models in one file do not show in the other.",
        *(shared, own.name),
    )
    return own
