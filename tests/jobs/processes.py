"""The command as a real process."""

import json
import os
import socket
import subprocess
import sys
from contextlib import suppress

import psutil

from tests.jobs.logs import DAY


def start(path, **environment):
    command = [sys.executable, "-m", "ope_jobs", "run", str(path), "--date", str(DAY), "--json"]
    return subprocess.Popen(
        command,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    """The exit status, the JSON document and standard error."""
    out, err = process.communicate(timeout=600)
    assert "Traceback" not in err
    return process.returncode, json.loads(out), err


def kill(pid):
    """End a process that the test started, and its children, with no chance to tidy up."""
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(pid)
        for process in [parent, *parent.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                process.kill()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
