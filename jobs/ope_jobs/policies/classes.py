"""A policy written by the user as a Python class."""

import hashlib
import importlib
import importlib.util
import re
from functools import cache
from pathlib import Path
from types import ModuleType

from ope_core.policies import Policy
from ope_jobs.base.errors import InputError, nearest
from ope_jobs.config import Config
from ope_jobs.config.policies import PolicySpec
from ope_jobs.policies.resource import Resource
from ope_jobs.spark.files import files_at


def fetch_class(spec: PolicySpec, config: Config) -> Resource:
    """The module's source identifies the policy, so that an edit starts a new series."""
    module, _ = _split(spec)
    try:
        if spec.file:
            source = files_at(spec.file, config.spark).read(spec.file)
        else:
            found = importlib.util.find_spec(module)
            if found is None or not found.origin:
                raise ModuleNotFoundError(module)
            source = Path(found.origin).read_bytes()
    except (OSError, ImportError):
        remedy = "Check `file`." if spec.file else "Install it on every worker, or give its `file`."
        raise InputError(f"the module {spec.file or module} cannot be found. {remedy}") from None
    identity = {"class": str(spec.class_path), "digest": hashlib.sha256(source).hexdigest()[:16]}
    return Resource(identity, source if spec.file else b"")


def load_class(spec: PolicySpec, resource: Resource) -> type[Policy]:
    path, name = _split(spec)
    module = _from_source(path, resource.payload) if spec.file else importlib.import_module(path)
    found = getattr(module, name, None)
    if not (isinstance(found, type) and issubclass(found, Policy)):
        classes = [key for key, value in vars(module).items() if isinstance(value, type)]
        raise InputError(f"{path} has no subclass of Policy named {name}. {nearest(name, classes)}")
    return found


def _split(spec: PolicySpec) -> list[str]:
    return re.split(r"[:.](?=\w+$)", str(spec.class_path))


@cache
def _from_source(name: str, source: bytes) -> ModuleType:
    module = ModuleType(name)
    exec(compile(source, f"<{name}>", "exec", dont_inherit=True), vars(module))
    return module
