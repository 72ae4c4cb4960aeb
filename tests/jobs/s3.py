"""An S3 server on loopback. Nothing here can reach another host, or read this machine's keys."""

import os
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager
from dataclasses import dataclass

from ope_jobs.base.services import answer
from tests.jobs.processes import free_port, kill

KEYS = {"aws_access_key_id": "dummy-id", "aws_secret_access_key": "dummy-secret"}


def keep_sdks_at_home():
    """Before any client is made: the SDKs read these once."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    os.environ["AWS_CONFIG_FILE"] = os.environ["AWS_SHARED_CREDENTIALS_FILE"] = os.devnull


@dataclass
class Bucket:
    endpoint: str
    name: str
    client: object
    """boto3, which shows what is really stored."""

    @classmethod
    def create(cls, endpoint):
        import boto3

        client = boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1", **KEYS)
        client.create_bucket(Bucket=(name := f"lake-{uuid.uuid4().hex[:8]}"))
        return cls(endpoint, name, client)

    @property
    def uri(self):
        return f"s3a://{self.name}"

    @property
    def settings(self):
        """As a config for Hadoop's connector has them."""
        return {
            "spark.hadoop.fs.s3a.endpoint": self.endpoint,
            "spark.hadoop.fs.s3a.endpoint.region": "us-east-1",
            "spark.hadoop.fs.s3a.path.style.access": True,
            "spark.hadoop.fs.s3a.access.key": KEYS["aws_access_key_id"],
            "spark.hadoop.fs.s3a.secret.key": KEYS["aws_secret_access_key"],
        }

    def put(self, key, data=b"x"):
        self.client.put_object(Bucket=self.name, Key=key, Body=data)

    def put_folder(self, folder, prefix):
        for file in folder.rglob("*"):
            if file.is_file():
                self.put(f"{prefix}/{file.relative_to(folder)}", file.read_bytes())

    def names(self, prefix=""):
        listed = self.client.list_objects_v2(Bucket=self.name, Prefix=prefix).get("Contents", [])
        return [found["Key"] for found in listed if not found["Key"].endswith("/")]


@contextmanager
def server(*module, probe="moto-api/", folder=None):
    port, quiet = str(free_port()), subprocess.DEVNULL
    command = [sys.executable, "-m", *(module or ["moto.server"]), "--host", "127.0.0.1"]
    process = subprocess.Popen([*command, "--port", port], stdout=quiet, stderr=quiet, cwd=folder)
    try:
        endpoint, deadline = f"http://127.0.0.1:{port}", time.monotonic() + 120
        while answer(f"{endpoint}/{probe}") is None:
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.1)
        yield endpoint
    finally:
        kill(process.pid)
        process.wait()
