"""Spark Connect, against a real server on loopback."""

import os
import re
from urllib.parse import urlsplit

import pandas as pd
import psutil
import pytest

import ope_jobs
from ope_core import InputError
from ope_jobs.base.home import environment
from ope_jobs.config import load_config
from ope_jobs.config.settings import Spark
from ope_jobs.spark import connect, reach
from tests.jobs.logs import DAY, base_log, configure, looped_rips, softmax_of, value, write
from tests.jobs.processes import finish, free_port, start
from tests.jobs.sessions import assert_same_numbers, sensitive_log, set_unusually, state


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with (
        environment({"OPE_HOME": str(tmp_path_factory.mktemp("server"))}),
        connect.local_server("local[1]", Spark(), 0) as found,
    ):
        yield found


@pytest.fixture
def client(address):
    with connect.connected(address, Spark(), 0) as spark:
        yield spark


@pytest.mark.usefixtures("in_workers")
def test_a_callers_session_gives_the_classic_numbers_and_is_left_as_it_was(ope, client, tmp_path):
    path, shown, listed = sensitive_log(tmp_path / "in")
    with set_unusually(client):
        before = state(client)
        result = ope_jobs.run(path, DAY, spark=client)
        assert state(client) == before
    assert value(result) == pytest.approx(looped_rips(shown, listed, softmax_of(lambda c: c.new)))
    configure(path.parent, store={"path": "afresh"})
    assert_same_numbers(result, ope("run", path, "--date", DAY, "--json").json)


def test_the_command_starts_a_server_and_no_java_of_its_own(home, tmp_path):
    process = start(write(tmp_path / "in", spark={"remote": "local[2]"}))
    command, own, below = psutil.Process(process.pid), set(), set()
    while process.poll() is None:
        try:
            own |= {child.name() for child in command.children()}
            below |= set(command.children(recursive=True))
            command.wait(0.5)
        except (psutil.NoSuchProcess, psutil.TimeoutExpired):
            continue
    _, result, err = finish(process)

    assert value(result) == pytest.approx(1.35), err
    assert own
    assert "java" not in own
    _, alive = psutil.wait_procs(below, timeout=30)
    assert [each for each in alive if each.status() != psutil.STATUS_ZOMBIE] == []


def test_the_server_listens_on_loopback_alone(address):
    port = urlsplit(address).port
    listening = [c.laddr for c in psutil.net_connections() if c.status == psutil.CONN_LISTEN]
    hosts = {each.ip.removeprefix("::ffff:") for each in listening if each.port == port}
    assert hosts == {"127.0.0.1"}


def test_the_server_wants_its_token(address):
    with (
        connect.connected(address.partition(";")[0], Spark(), 0) as stranger,
        pytest.raises(Exception, match="UNAUTHENTICATED"),
    ):
        stranger.range(1).count()


def test_the_token_is_stored_nowhere(ope, home, address, tmp_path):
    token = address.partition("token=")[2]
    path = write(tmp_path / "in", spark={"remote": address})
    outcome = ope("run", path, "--date", DAY, "--json")
    assert value(outcome.json) == pytest.approx(1.35)
    assert token not in outcome.out + outcome.err + repr(load_config(path))
    assert not [f for f in home.rglob("*") if f.is_file() and token.encode() in f.read_bytes()]
    assert "SPARK_CONNECT_MODE_ENABLED" not in os.environ


@pytest.mark.parametrize(
    ("log", "message"),
    [
        ({"filter": "absent = 1"}, "`impressions.filter`.*absent"),
        ({"columns": {"item": {"sql": "upper("}}}, "`impressions.columns.item`"),
        ({"path": None, "table": "absent"}, "catalog has no table absent"),
    ],
)
def test_wrong_sql_is_named_although_the_server_sees_it_late(client, home, tmp_path, log, message):
    path = configure(write(tmp_path / "in").parent, log=log)
    with pytest.raises(InputError, match=message):
        ope_jobs.run(path, DAY, spark=client)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"log": {"path": "file:/proc/self/cwd/impressions.parquet"}}, "Spark does not find"),
        ({"store": {"path": "file:/proc/self/cwd/store"}}, "do not see the folder"),
    ],
)
def test_a_path_that_the_server_does_not_share_is_an_error(
    client, home, tmp_path, monkeypatch, sections, message
):
    """Each process has its own /proc/self/cwd, as each machine has its own disk."""
    path = configure(write(tmp_path / "in").parent, **sections)
    monkeypatch.chdir(path.parent)
    with pytest.raises(InputError, match=message):
        ope_jobs.run(path, DAY, spark=client)


def test_workers_with_other_code_are_refused(client, home, tmp_path, monkeypatch):
    monkeypatch.setattr(reach, "code_digest", lambda: "a later version")
    with pytest.raises(InputError, match="another version of slate-ope"):
        ope_jobs.run(write(tmp_path / "in"), DAY, spark=client)


@pytest.mark.parametrize(
    ("remote", "status", "message"),
    [
        ("sc://localhost:{port}/;token=hunter2", 1, "No Spark Connect server answers"),
        ("sc://localhost:{port}/;token=hunter2==", 2, "is not of the form"),
        ("localhost:{port}/;token=hunter2", 2, r"either sc://host:15002 or local\[2\]"),
    ],
)
def test_a_wrong_address_is_reported_without_its_token(
    ope, tmp_path, monkeypatch, remote, status, message
):
    monkeypatch.setattr(connect, "_PATIENCE_SECONDS", 1)
    path = write(tmp_path / "in", spark={"remote": remote.format(port=free_port())})
    outcome = ope("run", path, "--date", DAY)
    assert outcome.status == status
    assert re.search(message, outcome.err)
    assert "hunter2" not in outcome.err


def test_users_own_expectations_run_on_the_server(client, home, tmp_path):
    kwargs = {"column": "position", "max_value": 1}
    own = [{"type": "expect_column_values_to_be_between", "kwargs": kwargs}]
    result = ope_jobs.run(write(tmp_path / "in", gate={"expectations": own}), DAY, spark=client)
    found = [(c["passed"], c["observed"]) for c in result["checks"] if c["name"].endswith("[0]")]
    assert found == [(False, 2)]


def test_a_json_log_that_sections_share_is_read_on_the_server(address, home, tmp_path):
    events = pd.concat([base_log().assign(kind=kind) for kind in ("shown", "clicked")])
    events.to_json(tmp_path / "log.json", orient="records", lines=True, date_format="iso")
    path = write(
        tmp_path,
        log={"path": "log.json", "filter": "kind = 'shown'"},
        clicks={"path": "log.json", "filter": "kind = 'clicked' and click = 1"},
        spark={"remote": address},
    )
    assert value(ope_jobs.run(path, DAY)) == pytest.approx(1.35)
