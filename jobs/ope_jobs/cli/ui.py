"""Serve MLflow's UI for the embedded store, on this machine only, until Ctrl-C."""

import argparse
import os
import sys
import webbrowser
from typing import TYPE_CHECKING

from ope_jobs.base.errors import InputError
from ope_jobs.base.home import ope_home
from ope_jobs.base.redact import redact_text
from ope_jobs.base.text import plain
from ope_jobs.cli.arguments import port

if TYPE_CHECKING:
    from ope_jobs.base.services import Services


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--port", type=port, default=5000, help="default: %(default)s")
    parser.add_argument("--no-browser", action="store_true", help="only print the addresses")


def run(args: argparse.Namespace) -> int:
    from ope_jobs.base.services import Services
    from ope_jobs.store.tracking import is_server, tracking_uri

    if is_server():
        uri = tracking_uri()
        print(f"MLFLOW_TRACKING_URI names a server, which has its own UI: {redact_text(uri)}")
        return 0
    if not os.environ.get("MLFLOW_TRACKING_URI") and not (ope_home() / "mlflow.db").exists():
        raise InputError(f"{ope_home()} holds no runs. Set OPE_HOME, or try `ope demo` first.")
    with Services(ope_home() / "ui") as services:
        address = start_mlflow(services, args.port, "--port")
        boards = _leaderboards(address)
        print(f"MLflow is at {address}. Ctrl-C stops it.")
        for name, url in boards.items():
            print(f"  Leaderboard of {name}: {url}")
        sys.stdout.flush()
        if not args.no_browser and _has_screen():
            webbrowser.open(next(reversed(boards.values()), address))
        services.wait_for_ctrl_c()
    return 0


def start_mlflow(services: "Services", port: int, option: str) -> str:
    """Returns its address once it is up. `option` is the flag that chose the port."""
    from ope_jobs.base.services import answer, require_free
    from ope_jobs.store.tracking import connect, tracking_uri

    require_free(port, option)
    connect()  # creates the database, which two processes must not do at once
    command = [sys.executable, "-P", "-m", "mlflow", "server", "--workers", "1"]
    command += ["--host", "127.0.0.1", "--port", str(port), "--no-serve-artifacts"]
    command += ["--default-artifact-root", str(ope_home() / "artifacts")]
    settings = {
        "MLFLOW_BACKEND_STORE_URI": tracking_uri(),  # an argument would show its password in ps
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",  # saves gigabytes of idle workers
        "MLFLOW_MODEL_CATALOG_URI": "",  # or it fetches a price list
    }
    services.start("mlflow", command, os.environ | settings)
    address = f"http://127.0.0.1:{port}"
    services.wait_until("MLflow", lambda: answer(f"{address}/health"))
    return address


def _leaderboards(address: str) -> dict[str, str]:
    """By surface. One that has moved is shown in the newer experiment."""
    from ope_jobs.night.track.leaderboard import leaderboards
    from ope_jobs.store.tracking import connect

    return {
        plain(surface): f"{address}/{path}"
        for experiment in connect().search_experiments(order_by=["creation_time"])
        for surface, path in leaderboards(experiment).items()
    }


def _has_screen() -> bool:
    """Without one, Python would start a text browser in this terminal."""
    return sys.platform != "linux" or bool({"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys())
