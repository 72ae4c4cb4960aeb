"""The DAGs for your own Airflow, or an embedded Airflow to try them in."""

import argparse
import math
import signal
from contextlib import suppress
from pathlib import Path

from ope_jobs.airflow import dags_folder
from ope_jobs.base.redact import redact_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    actions.add_parser("dags-folder", help="print the folder of the installed DAG files")
    summary = "run Airflow and MLflow on loopback until Ctrl-C"
    up = actions.add_parser("up", help=summary, description=summary, allow_abbrev=False)
    up.add_argument(
        "config",
        type=Path,
        nargs="?",
        metavar="CONFIG",
        help="a config or a folder of them; default: OPE_CONFIG, or else the demo",
    )
    up.add_argument("--port", type=_port, default=8080, help="of Airflow; default 8080")
    up.add_argument("--mlflow-port", type=_port, default=5000, metavar="PORT", help="default 5000")


def run(args: argparse.Namespace) -> int:
    if args.action == "dags-folder":
        print(dags_folder())
        return 0
    from ope_jobs.cli.airflow.up import default_configs, up

    # A closed terminal must stop the servers too: they are in sessions of their own.
    signal.signal(signal.SIGHUP, signal.default_int_handler)
    with up(args.config or default_configs(), args.port, args.mlflow_port) as running:
        print(f"Airflow  {running.airflow_url}  (user admin; password in {running.passwords})")
        print(f"MLflow   {redact_text(running.mlflow_url)}")
        print(f"DAGs     {', '.join(running.dags)}")
        print("Ctrl-C stops them.", flush=True)
        with suppress(KeyboardInterrupt):
            running.services.wait_until("Ctrl-C", lambda: False, math.inf)
    return 0


def _port(text: str) -> int:
    if not (text.isdecimal() and 0 < int(text) < 2**16):
        raise argparse.ArgumentTypeError(f"{text!r} is not a port. Give one from 1 to 65535.")
    return int(text)
