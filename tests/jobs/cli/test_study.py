"""`ope study` in small: parallel, resumable, drawn and logged."""

import argparse
import json
import re

import pytest

from ope_core.simulate.study import Setting
from ope_jobs.base.errors import InputError
from ope_jobs.cli import study
from ope_jobs.cli.study.runner import run_settings
from ope_jobs.store.tracking import connect

QUICK = Setting("code", n=250, recommended=False)


def command(*arguments):
    parser = argparse.ArgumentParser()
    study.add_arguments(parser)
    return study.run(parser.parse_args(arguments))


def test_workers_give_the_same_runs_as_one_process(tmp_path_factory):
    alone, together = (
        run_settings([QUICK], range(7), tmp_path_factory.mktemp("runs"), jobs, None)
        for jobs in (1, 2)
    )
    assert alone == together
    assert [row.seed for row in together[QUICK]] == list(range(7))


def test_a_killed_study_runs_only_what_is_missing(tmp_path):
    expected = run_settings([QUICK], range(8), tmp_path, 1, None)[QUICK]
    (path,) = tmp_path.rglob("*.jsonl")
    path.write_text(path.read_text().replace('"target"', '"kept"', 1)[:-40])
    for _ in range(2):
        first, *others = run_settings([QUICK], range(8), tmp_path, 1, None)[QUICK]
        assert (first.policy, others) == ("kept", expected[1:])
    assert len(path.read_text().strip().splitlines()) == 9  # seven, one cut short, and that again


def test_the_command_draws_tabulates_and_logs_once(home, capsys):
    arguments = ["accuracy", "slate-size", "--world=mild", "--seeds=2", "--paper-only", "--jobs=1"]
    assert command(*arguments) == 0
    assert "| mild " in capsys.readouterr().out
    assert command(*arguments, "--json") == 0
    result = json.loads(capsys.readouterr().out)
    assert len(result["experiments"]["slate-size"]) == 15

    client = connect()
    (run,) = client.search_runs([client.get_experiment_by_name("ope_study").experiment_id])
    ratio = result["accuracy"]["mild"]["estimators"]["recommended"]["relative_mse"]["value"]
    assert run.data.metrics["mild/recommended/relative_mse"] == pytest.approx(ratio)
    history = client.get_metric_history(run.info.run_id, "slate-size/cascade/rips")
    assert sorted(point.step for point in history) == [3, 4, 5, 6, 7]
    names = [artifact.path for artifact in client.list_artifacts(run.info.run_id)]
    assert sum(name.endswith(".png") for name in names) == 3
    assert {"study.json", "study.md"} <= set(names)


def test_a_production_world_is_tabulated_and_logged(home, capsys):
    arguments = ["production", "--world=re-ranker", "--slates=1500", "--seeds=2", "--jobs=1"]
    assert command(*arguments, "--world=small-catalogue") == 0
    table = capsys.readouterr().out
    assert re.search(r"re-ranker +\| 0 of 6 +\| 0 of 10 +\| none judged", table)
    assert re.search(r"small-catalogue +\| \d of 6 +\| 0 of 10 +\| \d+ of \d+", table)
    client = connect()
    (run,) = client.search_runs([client.get_experiment_by_name("ope_study").experiment_id])
    assert run.data.metrics["re-ranker/candidates"] == 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("datasize", "Did you mean 'data-size'"),
        ("--world fed", "Did you mean 'feed'"),
        ("--world ltr", "needs --ltr"),
        ("--world ltr --ltr absent.txt", "cannot be read"),
        ("production --world gird", "Did you mean 'grid'"),
        ("--seeds 1", "at least 2"),
    ],
)
def test_bad_options_are_named(home, arguments, message):
    with pytest.raises(InputError, match=message):
        command(*arguments.split())
