"""Run compose.yaml's services as plain processes, and put a night and a review through them.

For machines with no Docker engine: python docker/without_docker.py. It needs the extras `airflow`
and `postgres`, PostgreSQL's server programs, Java and curl. The image itself is checked by
try-image.

Commands, settings, order and health checks are the compose file's and the Dockerfile's. What a
container would give is replaced: host names and 0.0.0.0 become 127.0.0.1, each volume becomes a
folder, each service gets a home of its own, and the image becomes this Python environment.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

import yaml
from mlflow import MlflowClient

from ope_jobs.airflow import dags_folder
from ope_jobs.base.services import Services, answer, require_free
from ope_jobs.cli.demo.logs import write_demo
from ope_jobs.config import load_config

HERE = Path(__file__).resolve().parent
LOOPBACK = "127.0.0.1"
AIRFLOW, MLFLOW, SPARK = (f"http://{LOOPBACK}:{port}" for port in (8080, 5000, 8090))
ON_THE_CLUSTER = """
spark: {master: "spark://spark-master:7077", shortcuts: false}  # or the driver fits and estimates
schedule: {spark_submit: spark-submit}
"""


class Stack:
    def __init__(self, root: Path) -> None:
        self.root = root
        (root / "data").mkdir()
        subprocess.run([HERE / "make-env", root / "data", root / "env"], check=True)
        self.variables: dict[str, str] = dict(
            re.findall(r"(\w+)='?(.*?)'?\n", (root / "env").read_text())
        )
        text = re.sub(r"\$\$|\$\{(\w+):([-?])(.*?)\}", self._variable, _read("compose.yaml"))
        self.services = yaml.safe_load(text)["services"]

    def _variable(self, match: re.Match[str]) -> str:
        if match[0] == "$$":
            return "$"
        name, kind, default = match.groups()
        return default if kind == "-" else self.variables[name]

    def order(self) -> Iterator[str]:
        graph = {name: spec.get("depends_on", {}) for name, spec in self.services.items()}
        return iter(TopologicalSorter(graph).static_order())

    def local(self, name: str, text: str) -> str:
        """A service's text as it must read outside its container."""
        places = dict.fromkeys([*self.services, "0.0.0.0"], LOOPBACK)
        places |= {"/home/ope": str(self.home(name)), "/opt/dags": str(dags_folder())}
        # Without the volume, a service would write into its own container.
        places |= {"/var/lib/ope": str(self.home(name) / "unshared")}
        for volume in self.services[name].get("volumes", []):
            source, target = volume.split(":")[:2]
            places[target] = str((HERE if source.startswith(".") else self.root) / source)
        return re.sub("|".join(map(re.escape, places)), lambda match: places[match[0]], text)

    def home(self, name: str) -> Path:
        (self.root / name).mkdir(exist_ok=True)
        return self.root / name

    def command(self, name: str, words: list[str]) -> list[str]:
        return [self.local(name, str(word)) for word in words]

    def environment(self, name: str) -> dict[str, str]:
        image = dict(re.findall(r"(?:^ENV|^ +) (\w+)=(\S+)", _read("Dockerfile"), re.MULTILINE))
        declared = image | self.services[name].get("environment", {})
        return {key: self.local(name, value) for key, value in declared.items()} | {
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]),
            "JAVA_HOME": str(Path(_program("java")).resolve().parents[1]),
            "HOME": str(self.home(name)),
            "SPARK_LOCAL_IP": LOOPBACK,
        }

    def healthy(self, name: str) -> bool:
        test = self.command(name, self.services[name]["healthcheck"]["test"][1:])
        return not subprocess.run(test, env=self.environment(name), capture_output=True).returncode


def _read(name: str) -> str:
    return (HERE / name).read_text()


def _program(name: str) -> str:
    debian = map(str, sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True))
    found = shutil.which(name, path=os.pathsep.join([*os.get_exec_path(), *debian]))
    return found or sys.exit(f"{name} is not installed.")


def start_postgres(stack: Stack, services: Services, name: str) -> None:
    """What the postgres image's entry point does on an empty volume."""
    settings, home = stack.environment(name), stack.home(name)
    user, data = settings["POSTGRES_USER"], home / "data"
    (home / "password").write_text(settings["POSTGRES_PASSWORD"])
    options: dict[str, Any] = {"cwd": home}
    if os.geteuid() == 0:  # PostgreSQL refuses root
        stack.root.chmod(0o711)
        shutil.chown(home, "postgres")
        options["user"] = "postgres"
    initdb = [_program("initdb"), str(data), f"--username={user}", "--auth=scram-sha-256"]
    subprocess.run([*initdb, "--pwfile=password"], check=True, capture_output=True, **options)
    server = [_program("postgres"), "-D", str(data), "-h", LOOPBACK, "-k", ""]
    services.start(name, server, settings, **options)
    services.wait_until(name, lambda: stack.healthy(name))
    script = stack.local(name, "/docker-entrypoint-initdb.d/databases.sql")
    psql = ["psql", "-q", "-v", "ON_ERROR_STOP=1", "-h", LOOPBACK, "-U", user, "-f", script]
    login = {"PGPASSWORD": settings["POSTGRES_PASSWORD"], "PGDATABASE": "postgres"}
    subprocess.run(psql, env=settings | login, check=True)


def start(stack: Stack, services: Services, name: str) -> None:
    spec, settings, home = stack.services[name], stack.environment(name), stack.home(name)
    if spec["image"].startswith("postgres:"):
        start_postgres(stack, services, name)
    elif "healthcheck" in spec:
        services.start(name, stack.command(name, spec["command"]), settings, cwd=home)
        services.wait_until(name, lambda: stack.healthy(name))
    else:
        subprocess.run(stack.command(name, spec["command"]), env=settings, cwd=home, check=True)
    print(f"{name}: {'healthy' if 'healthcheck' in spec else 'completed'}", flush=True)


def call(path: str, body: Any = None, token: str = "", method: str | None = None) -> Any:
    headers = {"Content-Type": "application/json", "Authorization": f"Bearer {token}"}
    data = json.dumps(body).encode() if body else None
    request = urllib.request.Request(AIRFLOW + path, data, headers, method=method)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
        return json.load(response)


def exercise(stack: Stack, services: Services, targets: int) -> None:
    login = {"username": "admin", "password": stack.variables["AIRFLOW_ADMIN_PASSWORD"]}
    token = call("/auth/token", login)["access_token"]
    nightly, review = (f"/api/v2/dags/ope_{kind}_demo_shop" for kind in ("nightly", "review"))

    def finish(dag: str) -> None:
        def runs() -> Any:
            return call(f"{dag}/dagRuns", token=token)["dag_runs"]

        services.wait_until(dag, lambda: any(run["end_date"] for run in runs()), 1800)
        (run,) = runs()
        print(f"{run['dag_id']}: a {run['run_type']} run ended in {run['state']}", flush=True)
        if run["state"] != "success":
            sys.exit(1)

    services.wait_until("the DAGs", lambda: call("/api/v2/dags", token=token)["total_entries"] == 2)
    call(nightly, {"is_paused": False}, token, "PATCH")
    finish(nightly)
    call(f"{review}/dagRuns", {"logical_date": None}, token)
    finish(review)

    steps = len(json.loads(answer(f"{SPARK}/json/") or "{}")["completedapps"])
    client = MlflowClient(MLFLOW)
    runs = client.search_runs([e.experiment_id for e in client.search_experiments()])
    policies = [run for run in runs if run.data.metrics and {"policy", "day"} <= {*run.data.tags}]
    pages = list((stack.root / "mlflow").rglob("review.html"))
    print(f"On the cluster: {steps} steps. MLflow: {len(policies)} policies, {len(pages)} pages.")
    if (steps, len(policies), len(pages)) != (4, targets, 2):
        sys.exit("Expected four steps, every policy, and the night's and the review's pages.")


def main() -> None:
    for port in (5000, 5432, 7077, 8080, 8090, 8091):
        require_free(port, "another port for what listens there")
    began, root = time.monotonic(), Path(tempfile.mkdtemp(prefix="ope-stack-"))
    print(f"Logs are in {root}, which is removed if all goes well.", flush=True)
    stack = Stack(root)
    now = datetime.now(UTC)
    config = write_demo(root / "data", [now.date() - timedelta(days=1)], 2000)
    # Just after midnight, yesterday's click window has closed only further east.
    zone = f"timezone: {'UTC' if now.hour else 'Etc/GMT-1'}\n"
    config.write_text(config.read_text() + stack.local("airflow-scheduler", ON_THE_CLUSTER) + zone)
    with Services(root / "logs") as services:
        for name in stack.order():
            start(stack, services, name)
        exercise(stack, services, len(load_config(config).targets))
    shutil.rmtree(root)
    print(f"Passed in {time.monotonic() - began:.0f} s.")


if __name__ == "__main__":
    main()
