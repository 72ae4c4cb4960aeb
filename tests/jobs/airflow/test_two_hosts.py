"""spark-submit from one host to a cluster on another.

The hosts are network namespaces joined by one link, with no route to anywhere else.
"""

import os
import shutil
import subprocess
import sys
import zipfile
from contextlib import ExitStack
from pathlib import Path

import pyspark
import pytest

from ope_jobs.spark.java import java_home
from tests.jobs.airflow.nights import write_config, write_night
from tests.jobs.logs import DAY
from tests.jobs.processes import kill

DRIVER, CLUSTER = "192.0.2.1", "192.0.2.2"
QUICK = "-XX:TieredStopAtLevel=1"
TASK = """
import logging, sys
from datetime import date
from ope_jobs.airflow.surfaces import find_surfaces
from ope_jobs.airflow.tasks import run_step

logging.basicConfig(level="INFO")
run_step(find_surfaces(sys.argv[1])[0][0], date(2026, 3, 2), "extract")
"""


def ip(words, check=True):
    return subprocess.run(["ip", *words.split()], check=check, capture_output=True)


@pytest.fixture
def start(tmp_path, home):
    """Starts a command on one of the hosts, with its output in NAME.log."""
    if not shutil.which("ip"):
        pytest.skip("network namespaces need iproute2")
    names = {DRIVER: f"ope-{os.getpid()}-driver", CLUSTER: f"ope-{os.getpid()}-cluster"}
    environment = {k: v for k, v in os.environ.items() if not k.startswith("SPARK_")} | {
        "JAVA_HOME": str(java_home()),
        "SPARK_HOME": str(Path(pyspark.__file__).parent),
        "SPARK_DAEMON_JAVA_OPTS": f"{QUICK} -Dspark.master.rest.enabled=false",
    }
    with ExitStack() as stack:
        for name in names.values():
            if ip(f"netns add {name}", check=False).returncode:
                pytest.skip("making a network namespace needs root")
            stack.callback(ip, f"netns delete {name}")
        ip(f"-n {names[DRIVER]} link add wire type veth peer name wire netns {names[CLUSTER]}")
        for address, name in names.items():
            ip(f"-n {name} address add {address}/30 dev wire")
            ip(f"-n {name} link set wire up")
            ip(f"-n {name} link set lo up")

        def start(address, log, *command):
            # This machine's name may stand for an address that the namespace lacks.
            unnamed = ["unshare", "--uts", "sh", "-c", 'hostname localhost && exec "$@"', "-"]
            whole = ["ip", "netns", "exec", names[address], *unnamed, *command]
            with (tmp_path / f"{log}.log").open("w") as file:
                process = subprocess.Popen(whole, env=environment, stdout=file, stderr=file)
            stack.callback(process.wait)
            stack.callback(kill, process.pid)
            return process

        yield start


@pytest.mark.slow
def test_executors_reach_the_driver_of_a_store_that_needs_the_commands_jars(start, tmp_path):
    daemon, url = Path(pyspark.__file__).parent / "bin/spark-class", f"spark://{CLUSTER}:7077"
    deploy, work = "org.apache.spark.deploy", tmp_path / "work"
    start(CLUSTER, "master", daemon, f"{deploy}.master.Master", "--host", CLUSTER)
    start(CLUSTER, "worker", daemon, f"{deploy}.worker.Worker", "-c", "1", "-d", work, url)

    # The store exists only for a JVM that has this jar, as with a connector.
    (lake := tmp_path / "lake").mkdir()
    link = f"<name>fs.viewfs.mounttable.lake.link./store</name><value>{lake.as_uri()}</value>"
    with zipfile.ZipFile(jar := tmp_path / "lake.jar", "w") as archive:
        site = f"<configuration><property>{link}</property></configuration>"
        archive.writestr("core-site.xml", site)
    write_night(tmp_path / "shop", DAY)
    command = ["spark-submit", "--jars", str(jar), "--driver-java-options", QUICK]
    path = write_config(
        tmp_path / "shop",
        spark={"master": url, "settings": {"spark.executor.defaultJavaOptions": QUICK}},
        store={"path": "viewfs://lake/store"},
        schedule={"spark_submit": command},
    )
    task = start(DRIVER, "task", sys.executable, "-c", TASK, path)
    assert task.wait(400) == 0, (tmp_path / "task.log").read_text()[-5000:]
    assert list(lake.glob(f"shop/{DAY}/slates-*/slates/*.parquet"))
    (executor,) = work.glob("app-*/*/stderr")
    assert f"CoarseGrainedScheduler@{DRIVER}:" in executor.read_text()
    assert "Finished task" in executor.read_text()
