"""Serve MLflow's UI for the embedded store, on this machine only, until Ctrl-C."""

import argparse
import os
import sys
import webbrowser
from contextlib import suppress

from ope_jobs.base.errors import InputError
from ope_jobs.base.redact import redact_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--port", type=int, default=5000, help="default: %(default)s")
    parser.add_argument("--no-browser", action="store_true", help="only print the addresses")


def run(args: argparse.Namespace) -> int:
    from ope_jobs.base.home import ope_home
    from ope_jobs.base.services import Services, answer, require_free
    from ope_jobs.night.track.server import start_server
    from ope_jobs.store.tracking import is_server, tracking_uri

    if is_server():
        uri = tracking_uri()
        print(f"MLFLOW_TRACKING_URI names a server, which has its own UI: {redact_text(uri)}")
        return 0
    if not os.environ.get("MLFLOW_TRACKING_URI") and not (ope_home() / "mlflow.db").exists():
        raise InputError(f"{ope_home()} holds no runs. Set OPE_HOME, or try `ope demo` first.")
    if not 0 < args.port < 2**16:
        raise InputError(f"--port must be from 1 to 65535, not {args.port}.")
    require_free(args.port, "--port")
    with suppress(KeyboardInterrupt), Services(ope_home() / "ui") as services:
        address = start_server(services, args.port)
        services.wait_until("MLflow", lambda: answer(f"{address}/health"))
        boards = _leaderboards(address)
        print(f"MLflow is at {address}. Ctrl-C stops it.")
        for name, url in boards.items():
            print(f"  Leaderboard of {name}: {url}")
        sys.stdout.flush()
        if not args.no_browser and _has_screen():
            webbrowser.open(next(reversed(boards.values()), address))
        services.wait_until("Ctrl-C", lambda: False, seconds=float("inf"))
    return 0


def _leaderboards(address: str) -> dict[str, str]:
    """By surface. One that has moved is shown in the newer experiment."""
    from ope_jobs.base.text import plain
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
