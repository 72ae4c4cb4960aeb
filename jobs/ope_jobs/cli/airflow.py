"""The DAGs for your own Airflow, or an embedded Airflow to try them in."""

import argparse
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

from ope_jobs.airflow import dags_folder
from ope_jobs.base.errors import InputError
from ope_jobs.base.home import ope_home
from ope_jobs.base.progress import log
from ope_jobs.base.redact import redact_text
from ope_jobs.cli.arguments import port
from ope_jobs.cli.ui import start_mlflow

_DEMO_NIGHTS, _DEMO_SLATES = 7, 5000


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
    up.add_argument("--port", type=port, default=8080, help="of Airflow; default 8080")
    up.add_argument("--mlflow-port", type=port, default=5000, metavar="PORT", help="default 5000")


def run(args: argparse.Namespace) -> int:
    if args.action == "dags-folder":
        print(dags_folder())
        return 0
    from filelock import FileLock, Timeout

    from ope_jobs.airflow.embedded import airflow_variables, start_airflow
    from ope_jobs.airflow.surfaces import find_surfaces
    from ope_jobs.base.services import Services, require_free
    from ope_jobs.store.tracking import is_server, tracking_uri

    configs = Path(args.config or os.environ.get("OPE_CONFIG") or _demo())
    surfaces, problems = find_surfaces(str(configs))
    if not surfaces:
        raise InputError("\n".join(problems))
    for problem in problems:
        log.warning("%s", problem)
    home = ope_home() / "airflow"
    variables = airflow_variables(home, configs)
    try:
        alone = FileLock(home / "up.lock").acquire(timeout=0)
    except Timeout:
        raise InputError(f"Airflow is up already in {home}. Stop it, or set OPE_HOME.") from None
    with alone, Services(home / "services") as services:
        require_free(args.port, "--port")
        log.info("Starting Airflow and MLflow. Their logs are in %s", services.logs)
        mlflow = tracking_uri()
        if not is_server():
            mlflow = start_mlflow(services, args.mlflow_port, "--mlflow-port")
            variables["OPE_MLFLOW_URL"] = mlflow
        airflow, passwords = start_airflow(services, args.port, variables)
        dags = [f"ope_{kind}_{s.config.name}" for s in surfaces for kind in ("nightly", "review")]
        print(f"Airflow  {airflow}  (user admin; password in {passwords})")
        print(f"MLflow   {redact_text(mlflow)}")
        print(f"DAGs     {', '.join(dags)}")
        print("Ctrl-C stops them.", flush=True)
        services.wait_for_ctrl_c()
    return 0


def _demo() -> Path:
    """The demo's week up to yesterday, so that a scheduled run has its day."""
    from ope_jobs.cli.demo.logs import write_demo

    today = datetime.now(UTC).date()
    days = [today - timedelta(days=back) for back in range(_DEMO_NIGHTS, 0, -1)]
    return write_demo(ope_home() / "airflow-demo", days, _DEMO_SLATES)
