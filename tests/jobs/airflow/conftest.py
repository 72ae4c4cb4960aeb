"""Airflow reads its settings on import, so these tests run it in processes of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def in_airflow():
    """Call a function of `inside.py` in a plain Airflow home, which `ope` did not set up."""

    def call(function, folder, **variables):
        kept = {
            k: v for k, v in os.environ.items() if not k.startswith(("AIRFLOW", "MLFLOW", "OPE_"))
        }
        root = Path(__file__).parents[3]
        environment = kept | {
            "AIRFLOW_HOME": str(folder / "airflow"),
            "AIRFLOW__CORE__LOAD_EXAMPLES": "False",
            "OPE_HOME": str(folder / "home"),
            "OPE_CONFIG": str(folder / "configs"),
            "PYTHONPATH": os.pathsep.join(map(str, [root, root / "jobs", folder])),
        }
        script, answer = Path(__file__).with_name("inside.py"), folder / "answer.json"
        done = subprocess.run(
            [sys.executable, "-P", script, function, folder, answer],
            env=environment | variables,
            cwd=folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=900,
        )
        (folder / "output.log").write_text(done.stdout)
        assert done.returncode == 0, done.stdout[-5000:]
        return json.loads(answer.read_text())

    return call
