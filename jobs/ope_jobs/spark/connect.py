"""Connect to a Spark Connect server, or start one on this machine."""

import json
import os
import secrets
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pyspark
from pyspark.sql import SparkSession

from ope_jobs.base.errors import InputError
from ope_jobs.base.home import environment, ope_home
from ope_jobs.config.settings import Spark
from ope_jobs.spark.classic import start
from ope_jobs.spark.java import java_home
from ope_jobs.spark.settings import expand, session_settings
from ope_jobs.spark.versions import channel_builder, major

_PATIENCE_SECONDS = 30  # the client's own retries would wait ten minutes without a word
_READY = "ope: the server is ready\n"


@contextmanager
def connected(remote: str, config: Spark, input_bytes: int | None) -> Iterator[SparkSession]:
    """A session of our own on the server, closed when the block ends."""
    address = expand("spark.remote", remote)
    builder = _client().builder
    with ExitStack() as stack:
        if address.startswith("local"):
            address = stack.enter_context(local_server(address, config, input_bytes))
        _await(address)
        spark = builder.remote(address).create()
        try:
            yield spark
        finally:
            # With this set, PySpark would also stop a server that the calling program started.
            with environment({"SPARK_LOCAL_REMOTE": None}):
                spark.stop()


def _client() -> Any:
    try:
        from pyspark.sql.connect.session import SparkSession as Client
    except ImportError as error:
        raise InputError(
            f"spark.remote needs more packages: pip install 'slate-ope[connect]'. ({error})"
        ) from None
    return Client


def _await(address: str) -> None:
    """No message holds the address's parameters, as they may be credentials."""
    import grpc

    try:
        builder = channel_builder(address)
    except ValueError:
        raise InputError(
            "spark.remote is not of the form sc://host:15002 or sc://host:15002/;key=value. "
            "Write any = or ; inside a value as %3D or %3B."
        ) from None
    with builder.toChannel() as channel:
        ready = grpc.channel_ready_future(channel)
        try:
            ready.result(timeout=_PATIENCE_SECONDS)
        except grpc.FutureTimeoutError:
            ready.cancel()
            raise ConnectionError(
                f"No Spark Connect server answers at {builder.endpoint}. Check `spark.remote`. "
                "With a token, any host but localhost must speak TLS."
            ) from None


@contextmanager
def local_server(master: str, config: Spark, input_bytes: int | None = None) -> Iterator[str]:
    """Yields its address. It listens on loopback, wants a token, and ends with this process."""
    if major(pyspark.__version__) < 4:
        raise InputError(
            f"spark.remote: PySpark {pyspark.__version__} has no Connect server to start. "
            "Give a running one as sc://host:15002, or install PySpark 4."
        )
    java_home()  # says here, and not in a log, if there is no Java
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    settings = session_settings(config.model_copy(update={"master": master}), input_bytes)
    plugins = ["org.apache.spark.sql.connect.SparkConnectPlugin", settings.get("spark.plugins")]
    settings |= {
        "spark.plugins": ",".join(filter(None, plugins)),
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": str(port),
    }
    token = secrets.token_hex(16)
    clients = ("SPARK_REMOTE", "SPARK_LOCAL_REMOTE", "SPARK_CONNECT_MODE_ENABLED")
    variables = {name: value for name, value in os.environ.items() if name not in clients}
    ope_home().mkdir(parents=True, exist_ok=True)
    log = ope_home() / "spark-connect.log"
    with log.open("a") as errors:
        server = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=variables | {"SPARK_CONNECT_AUTHENTICATE_TOKEN": token},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
            start_new_session=True,  # so that Ctrl-C reaches only us, and we close in order
        )
    with server:  # closes its input, and waits for it
        _start_up(server, settings, log)
        yield f"sc://localhost:{port}/;token={token}"


def _start_up(server: "subprocess.Popen[str]", settings: dict[str, str], log: Path) -> None:
    print(json.dumps(settings), file=server.stdin, flush=True)  # they may hold secrets
    if _READY not in (server.stdout or ()):
        raise RuntimeError(f"The Spark Connect server did not start. See {log}.")


def _serve() -> None:
    """The server's process. It runs until its input is closed."""
    with os.fdopen(os.dup(1), "w") as parent:
        os.dup2(2, 1)  # nobody reads the pipe once the server is up
        spark = start(json.loads(sys.stdin.readline()))
        parent.write(_READY)
    sys.stdin.read()
    spark.stop()


if __name__ == "__main__":
    _serve()
