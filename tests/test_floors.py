"""The oldest versions that pyproject.toml allows. `.ci/oldest` runs this file on them."""

import json
import os
import re
import subprocess
import tomllib
from datetime import timedelta
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from ope_core.q import FittedQ
from ope_jobs.store.tracking import connect, tracking_uri
from tests.jobs.logs import DAY, NOON, softmax_log, stored_result, value, write_softmax
from tests.jobs.sessions import assert_same_numbers

ROOT = Path(__file__).parents[1]
NEXT = DAY + timedelta(days=1)
on_the_oldest = pytest.mark.skipif("OPE_NEWEST" not in os.environ, reason="run by .ci/oldest")

IN_THE_NEWEST = """
import json, sys
from datetime import date
from pathlib import Path

import ope_jobs
from ope_core.q import FittedQ
from ope_jobs.store.tracking import connect
from tests.jobs.logs import DAY, stored_result

home, *paths = map(Path, sys.argv[1:])
client = connect()
seen = {
    "runs": len(client.search_runs([e.experiment_id for e in client.search_experiments()])),
    "models": [FittedQ.from_bytes(q.read_bytes()).kind for q in home.glob("store/**/q.bin")],
    "opened": [stored_result(path, DAY, DAY) for path in paths],
    "run": [ope_jobs.run(path, DAY, date(2026, 3, 3)) for path in paths],
}
(home / "seen.json").write_text(json.dumps(seen))
"""


def test_every_floor_is_the_version_that_is_tried():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pins = (ROOT / ".ci/oldest-airflow.txt").read_text() + (ROOT / ".ci/oldest.txt").read_text()
    pinned = dict(re.findall(r"(?m)^([\w.-]+)==(\S+)", pins))
    needs = map(Requirement, project["dependencies"] + project["optional-dependencies"]["airflow"])
    for need in (need for need in needs if not need.marker):
        (floor,) = (each.version for each in need.specifier if each.operator == ">=")
        assert Version(floor) == Version(pinned[need.name]), need


@on_the_oldest
def test_a_store_passes_from_the_oldest_to_the_newest_and_back(ope, home, tmp_path):
    nights = softmax_log(300), softmax_log(300, seed=1, start=NOON + pd.Timedelta(days=1))
    shown, listed = (pd.concat(frames) for frames in zip(*nights, strict=True))
    regressor = {"class": "sklearn.linear_model.Ridge"}
    paths = [
        write_softmax(tmp_path / "a", shown, listed, name="a", segments=["device"]),
        write_softmax(tmp_path / "b", shown, listed, name="b", q_model=regressor),
    ]

    def outputs(step):
        return set(home.glob(f"store/*/*/{step}-*"))

    written = [ope("run", path, "--date", DAY, "--json").json for path in paths]
    client = connect()
    runs = client.search_runs([each.experiment_id for each in client.search_experiments()])
    slates = outputs("slates")

    python = Path(os.environ["OPE_NEWEST"], "bin/python")
    variables = {name: text for name, text in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    script = tmp_path / "newest.py"
    script.write_text(IN_THE_NEWEST)
    variables["PYTHONPATH"] = os.pathsep.join(map(str, [ROOT, ROOT / "jobs"]))
    subprocess.run([python, script, home, *paths], env=variables, check=True)
    seen = json.loads((home / "seen.json").read_text())
    assert seen["runs"] == len(runs) > 0
    assert len(seen["models"]) == 2
    assert slates < outputs("slates")
    for ours, theirs in zip(written, seen["opened"], strict=True):
        assert_same_numbers(ours, theirs)

    slates, models = outputs("slates"), outputs("model")
    for model in home.glob("store/a/*/model-*/q.bin"):
        assert FittedQ.from_bytes(model.read_bytes()).kind == "default"
    for path, theirs in zip(paths, seen["run"], strict=True):
        assert_same_numbers(stored_result(path, DAY, NEXT), theirs)
        again = ope("run", path, "--from", DAY, "--to", NEXT, "--json").json
        assert value(again, "cdr") == pytest.approx(value(theirs, "cdr"), rel=1e-6)
    assert outputs("slates") == slates
    assert {new.parents[1].name for new in outputs("model") - models} == {"b"}  # fitted again
    assert tracking_uri().endswith(f"mlflow-{version('mlflow')}.db")
    assert connect().get_experiment_by_name("b")


@on_the_oldest
def test_the_oldest_airflow_runs_a_night(tmp_path, home):
    from ope_jobs.airflow.embedded import run_nightly
    from tests.jobs.airflow.nights import write_config, write_night

    assert version("apache-airflow") == "3.2.0"
    path = write_config(tmp_path / "shop")
    write_night(path.parent, str(DAY))
    run_nightly(path, DAY)
    assert value(stored_result(path, DAY, DAY)) == pytest.approx(1.35)
    assert connect().get_experiment_by_name("shop")
