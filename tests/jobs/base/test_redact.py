import logging
import subprocess
import sys
import traceback
import warnings

import pytest

from ope_jobs.base.errors import InputError
from ope_jobs.base.redact import redact_text, redact_uri, redacting
from tests.jobs.review.nights import POLICIES, configure, store_night
from tests.jobs.review.servers import free_port

SECRET = "hush4word"


@pytest.mark.parametrize(
    ("text", "left"),
    [
        ("s3a://id:hush@bucket/logs", "s3a://id:***@bucket/logs"),
        ("postgresql://ope:hu/sh@hu#sh@db:5432/mlflow", "postgresql://ope:***@db:5432/mlflow"),
        ("https://me@corp.example:hush@host/", "https://me@corp.example:***@host/"),
        ("https://hush@host/path", "https://***@host/path"),
        ("wasbs://logs?sv=hush&sig=hush", "wasbs://logs?sv=***&sig=***"),
        ("sc://host:443/;token=hush;use_ssl=true", "sc://host:443/;token=***;use_ssl=true"),
    ],
)
def test_a_uri_loses_its_secrets_and_nothing_else(text, left):
    assert redact_uri(text) == redact_uri(left) == left


@pytest.mark.parametrize(
    "text",
    [
        "abfss://logs@account.example/day=2026-03-0?/part",
        "hdfs://name:8020/logs/a@b",
        "models:/ranker@daily",
        "Basic checks failed for the key column",
    ],
)
def test_what_is_no_secret_stays(text):
    assert redact_text(text) == text


def test_a_known_secret_is_hidden_in_any_form(monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "postgresql://ope:left%20half@right@db/mlflow")
    monkeypatch.setenv("DB_PWD", SECRET)
    said = f"no host 'right@db'; 'left half@right' refused; got {SECRET}; Bearer abc123xyz"
    assert redact_text(said) == "no host '***@db'; '***' refused; got ***; Bearer ***"
    assert redact_text("outright") == "outright"


def test_no_cause_note_log_line_or_warning_holds_a_secret(monkeypatch, caplog):
    monkeypatch.setenv("MLFLOW_TRACKING_TOKEN", SECRET)
    with pytest.raises(InputError) as caught, redacting():
        try:
            raise OSError(2, "refused", SECRET)
        except OSError as error:
            error.add_note(SECRET)
            logging.getLogger("library").exception("retrying %s", SECRET)
            raise InputError("no luck") from error
    shown = "".join(traceback.format_exception(caught.value))
    assert SECRET not in shown + caplog.text + repr(caught.value.__context__)
    assert "refused" in shown and "raise OSError" in shown and "retrying ***" in caplog.text
    assert SECRET not in warnings.formatwarning(SECRET, UserWarning, "file", 1)

    with pytest.raises(KeyError) as caught, redacting():
        raise (plain := KeyError("no secret"))
    assert caught.value is plain


TRACK = """
import logging, sys
from ope_jobs.config import load_config
from ope_jobs.night.track.night import track_night
from ope_jobs.store.nights import Store
from ope_jobs.store.record import load_record
logging.basicConfig(level=logging.DEBUG)
config = load_config(sys.argv[1])
track_night(config, load_record(Store(config), *Store(config).days()))
"""


def test_a_tracking_server_that_is_down_gives_away_no_password(home, tmp_path, monkeypatch):
    config = configure(tmp_path, policies={"new": POLICIES["new"]}, metrics={"clicks": {}})
    store_night(config, 0, slates=300)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://ope:{SECRET}@127.0.0.1:{free_port()}")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "1")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    command = [sys.executable, "-c", TRACK, str(tmp_path / "ope.yaml")]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert "http://ope:***@127.0.0.1" in done.stderr and "Connection refused" in done.stderr
    assert SECRET not in done.stdout + done.stderr
