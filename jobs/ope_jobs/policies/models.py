"""Scores from an MLflow model."""

import hashlib
import io
import os
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ope_core.data.arrays import Array
from ope_core.q.storage import trusted_types
from ope_jobs.base.errors import InputError, nearest
from ope_jobs.base.home import quiet_libraries
from ope_jobs.base.redact import redact_text
from ope_jobs.config import Config
from ope_jobs.config.policies import PolicySpec
from ope_jobs.policies.resource import Resource
from ope_jobs.store.batch import Batch
from ope_jobs.store.tracking import connect, tracking_uri

_REGISTERED = re.compile(r"models:/([^/@]+)(?:@(.+)|/(\d+|latest))")
_WRONG_URI = ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE", "NOT_FOUND")
_loaded: dict[str, tuple[Any, Any, tempfile.TemporaryDirectory[str]]] = {}


def fetch_model(spec: PolicySpec, config: Config) -> Resource:
    """Resolve an alias once, so that every worker scores with the same version."""
    client = connect()
    from mlflow.artifacts import download_artifacts
    from mlflow.exceptions import MlflowException

    uri = str(spec.model)
    identity: dict[str, Any] = {"uri": redact_text(uri)}
    try:
        if match := _REGISTERED.fullmatch(uri):
            name, alias, number = match.groups()
            if alias:
                number = client.get_model_version_by_alias(name, alias).version
            elif number == "latest":
                versions = client.get_registered_model(name).latest_versions
                number = max((int(found.version) for found in versions), default=1)
            uri = f"models:/{name}/{number}"
            identity = {"uri": uri, "name": name, "version": str(number)}
        # MLflow resolves `models:/` against its global store, not against a client's.
        store = _environment("MLFLOW_TRACKING_URI", tracking_uri())
        with tempfile.TemporaryDirectory() as scratch, store:
            folder = Path(download_artifacts(uri, dst_path=scratch, tracking_uri=tracking_uri()))
            files = {
                str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()
            }
    except MlflowException as error:
        if error.error_code not in _WRONG_URI:
            raise
        raise InputError(f"the model {identity['uri']} cannot be fetched: {error}") from None
    if "MLmodel" not in files:
        raise InputError(f"{identity['uri']} holds no MLmodel file. Give an MLflow model's URI.")
    buffer, digest = io.BytesIO(), hashlib.sha256()
    with zipfile.ZipFile(buffer, "w") as archive:
        for path, data in sorted(files.items()):
            archive.writestr(path, data)
            digest.update(data)
    return Resource(identity | {"digest": digest.hexdigest()[:16]}, buffer.getvalue())


def model_scores(spec: PolicySpec, resource: Resource, batch: Batch) -> Array:
    """(n, A) the model's output for a frame with one row for each slate and candidate."""
    import pandas as pd

    (predict, schema), config = _load(spec, resource), batch.shape.config
    named = schema is not None and schema.has_input_names()
    known = [*config.context, *config.candidate_columns]
    names = spec.inputs or (schema.input_names() if named else [*config.context, *config.features])
    slate, candidate = np.nonzero(batch.exists)
    columns = {}
    for name in names:
        if name not in known:
            raise InputError(
                f"the model needs {name!r}, which is neither context nor a feature. "
                f"{nearest(name, known)}"
            )
        if name in config.context:
            values = batch.column("context", name).take(slate)
        else:
            stored = batch.column("candidate", name)
            values = stored.flatten() if batch.shape.catalogue is None else stored.take(candidate)
        columns[name] = values.to_numpy(zero_copy_only=False)
    frame = pd.DataFrame(columns)
    if named:  # stored numbers are all doubles, which MLflow will not narrow by itself
        kinds = zip(schema.input_names(), schema.numpy_types(), strict=True)
        frame = frame.astype(
            {name: kind for name, kind in kinds if name in frame and kind.kind in "biuf"}
        )
    output = np.asarray(predict(frame), dtype=float).reshape(len(frame), -1)
    if output.shape[1] > 2:
        raise InputError(f"the model gives {output.shape[1]} values for each row. Give one score.")
    scores = np.full(batch.exists.shape, np.nan)
    scores[batch.exists] = output[:, -1]  # of two class probabilities, the positive one
    return scores


def _load(spec: PolicySpec, resource: Resource) -> tuple[Callable[..., Any], Any]:
    """The model's predict function and its input schema, loaded once in each process."""
    key = f"{resource.identity['digest']}:{spec.allow_code}"
    if key not in _loaded:
        quiet_libraries()
        from mlflow.models import Model
        from mlflow.pyfunc import load_model

        folder = tempfile.TemporaryDirectory()
        zipfile.ZipFile(io.BytesIO(resource.payload)).extractall(folder.name)
        model = Model.load(folder.name)
        if spec.allow_code:
            predict = load_model(folder.name, suppress_warnings=True).predict
        else:
            predict = _load_data_only(Path(folder.name), model.flavors)
        _loaded[key] = predict, model.get_input_schema(), folder
    return _loaded[key][:2]


def _load_data_only(folder: Path, flavors: dict[str, Any]) -> Any:
    """MLflow's loaders trust any type or module that a model names, so read the file here."""
    import skops.io

    flavor = flavors.get("sklearn", {})
    if flavor.get("serialization_format") == "skops":
        data = (folder / Path(flavor["pickled_model"]).name).read_bytes()
        method = flavors.get("python_function", {}).get("predict_fn", "predict")
        with suppress(InputError):
            return getattr(skops.io.loads(data, trusted=trusted_types(data)), method)
    raise InputError(
        "loading the model would run its code or a pickle. Log it as scikit-learn in the skops "
        "format, or set `allow_code: true` if you trust it."
    )


@contextmanager
def _environment(name: str, value: str) -> Iterator[None]:
    before = os.environ.get(name)
    os.environ[name] = value
    try:
        yield
    finally:
        del os.environ[name]
        os.environ.update({} if before is None else {name: before})
