"""A night that reuses the stored work on some policies equals one that is computed afresh."""

import shutil

import pytest

from ope_jobs.base.errors import InputError
from ope_jobs.config import load_config
from ope_jobs.night.pipeline import NightRun
from tests.jobs.logs import DAY, configure, softmax_log, stored_result, write_softmax

pytestmark = pytest.mark.usefixtures("spark", "home")
TABLES = ("estimates", "verdicts", "segments", "on_policy", "checks")
SHARE = {"ratio": ["top", "clicks"]}
CLASS = """
from pathlib import Path
import numpy as np
from ope_core import Policy

class Own(Policy):
    def __init__(self, folder, **columns):
        Path(folder, "used").touch()
        if Path(folder, "broken").exists():
            raise OSError("its server is down")
        self.masses = np.exp(*columns.values())

    def next_item(self, slates, prefix, allowed):
        return self.masses
"""


class Shop:
    """A night whose policy `own` leaves a file whenever it is used, and can be made to fail."""

    def __init__(self, folder):
        self.folder = folder
        self.shown, listed = softmax_log(400)
        listed["patchy"] = listed["new"].mask(listed.index < 10)
        (folder / "own.py").write_text(CLASS)
        own = {"kind": "python", "class": "own:Own", "file": "own.py", "inputs": ["new"]}
        self.policies = {
            "live": {"kind": "greedy", "score": "live"},
            "own": own | {"args": {"folder": str(folder)}},
        }
        self.path = write_softmax(
            folder,
            self.shown,
            listed,
            pool={"features": ["price"], "keep": ["patchy"]},
            policies=self.policies,
            baseline="live",
            segments=["device"],
            metrics={"clicks": {}, "top": {"position_weights": [1, 0, 0]}, "share": SHARE},
            store={"path": "store"},
        )

    def declare(self, **policies):
        self.policies |= policies
        configure(self.folder, policies=self.policies)

    def run(self, steps=("extract", "validate", "fit", "estimate"), only=()):
        """Whether `own` was used. Each step is a run of its own, as in the DAG."""
        (self.folder / "used").unlink(missing_ok=True)
        for step in steps:
            NightRun(load_config(self.path), DAY, only).step(step)
        return (self.folder / "used").exists()

    def result(self):
        return stored_result(self.path, DAY, DAY)

    def assert_as_if_fresh(self):
        """Returns the result, and leaves the store as it was."""
        store, aside, reused = self.folder / "store", self.folder / "aside", self.result()
        shutil.copytree(store, aside)
        for step in ("validation", "model", "estimates", "record"):
            (store / f"test/{DAY}/{step}.json").unlink()
        assert self.run(["estimate"])
        fresh = self.result()
        for table in TABLES:
            for ours, theirs in zip(leaves(reused[table]), leaves(fresh[table]), strict=True):
                assert ours == (pytest.approx(theirs) if isinstance(theirs, float) else theirs)
        shutil.rmtree(store)
        aside.rename(store)
        return reused


def leaves(value):
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from leaves(item)
    else:
        yield value


@pytest.fixture
def shop(tmp_path):
    shop = Shop(tmp_path)
    assert shop.run()
    return shop


def test_a_new_or_edited_policy_leaves_the_others_alone(shop):
    shop.declare(added={"kind": "softmax", "score": "patchy"}, flat={"kind": "uniform"})
    assert not shop.run()
    first = shop.assert_as_if_fresh()
    assert {row["policy"] for row in first["segments"]} == set(shop.policies)

    del shop.policies["flat"]
    shop.declare(
        added={"kind": "greedy", "score": "new"}, soft={"kind": "softmax", "score": "live"}
    )
    configure(shop.folder, gate={"support": {"warn_effective_sample_size": 5}})
    assert not shop.run()
    assert shop.assert_as_if_fresh()["checks"] != first["checks"]


def test_a_class_is_evaluated_again_only_if_its_policy_is_named(shop):
    assert not shop.run()
    assert all(shop.run([step], only=["own"]) for step in ("validate", "fit", "estimate"))


def test_whatever_a_policys_sums_depend_on_renews_them(shop):
    def edit(**sections):
        return lambda: configure(shop.folder, **sections)

    def late_clicks():
        clicked = shop.shown.assign(click=shop.shown["click"] | (shop.shown.index % 7 == 0))
        clicked.to_parquet(shop.folder / "impressions.parquet", index=False)

    edits = {
        "baseline's settings": lambda: shop.declare(live={"kind": "softmax", "score": "live"}),
        "baseline": edit(baseline=None),
        "logger": edit(logging={"policy": None}),
        "metric": edit(metrics={"clicks": {"position_weights": "dcg"}}),
        "position_bias": edit(position_bias=[1, 0.2, 0.1]),
        "q_model": edit(q_model="zero"),
        "features": edit(pool={"features": [], "keep": ["patchy", "price"]}),
        "class": lambda: (shop.folder / "own.py").write_text(CLASS.replace("np.exp", "np.cosh")),
        "late data": late_clicks,
    }
    for name, change in edits.items():
        before = shop.result()["estimates"]
        change()
        assert shop.run(["extract"] * (name == "late data") + ["validate"]), name
        assert shop.run(["fit"]) and shop.run(["estimate"]), name
        assert shop.result()["estimates"] != before, name
    shop.assert_as_if_fresh()


@pytest.mark.parametrize("harm", ["cut short", "lost"])
def test_a_damaged_output_is_computed_again(shop, harm):
    for file in shop.folder.glob("store/test/*/*/*"):
        if file.parent.name.startswith(("validation-", "model-", "estimates-")):
            file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
            if harm == "lost":
                file.unlink()
    shop.declare(flat={"kind": "uniform"})
    assert shop.run()
    shop.assert_as_if_fresh()


@pytest.mark.parametrize("step", ["validate", "fit", "estimate"])
def test_a_policy_that_failed_is_tried_again_and_nothing_of_the_failure_is_kept(tmp_path, step):
    shop, steps = Shop(tmp_path), ["extract", "validate", "fit", "estimate"]
    shop.run(steps[: steps.index(step)])
    (tmp_path / "broken").touch()
    shop.run(steps[steps.index(step) :])
    assert "own" not in {row["policy"] for row in shop.result()["estimates"]}
    (tmp_path / "broken").unlink()
    assert shop.run()
    assert "own" in {row["policy"] for row in shop.assert_as_if_fresh()["estimates"]}


@pytest.mark.parametrize("role", ["baseline", "logger"])
def test_no_estimate_is_stored_if_the_baseline_or_the_logger_fails_in_the_last_pass(tmp_path, role):
    shop = Shop(tmp_path)
    logger = shop.policies["own"] | {"inputs": ["live"]}
    roles = {"baseline": {"baseline": "own"}, "logger": {"logging": {"policy": logger}}}
    configure(tmp_path, **roles[role])
    shop.run(["extract", "validate", "fit"])
    (tmp_path / "broken").touch()
    with pytest.raises(InputError, match="cannot be evaluated: OSError: its server is down"):
        shop.run(["estimate"])
    assert not list(tmp_path.glob("store/test/*/estimates*"))
