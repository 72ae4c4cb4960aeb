"""Scores from an MLflow model."""

import hashlib
import io
import re
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ope_core.data.arrays import Array
from ope_core.q.trust import sort_types
from ope_jobs.base.errors import InputError, nearest
from ope_jobs.base.home import environment, quiet_libraries
from ope_jobs.base.redact import redact_uri
from ope_jobs.config import Config
from ope_jobs.config.policies import PolicySpec
from ope_jobs.policies.resource import Resource
from ope_jobs.store.batch import Batch
from ope_jobs.store.tracking import connect, tracking_uri

if TYPE_CHECKING:
    from mlflow import MlflowClient

_REGISTERED = re.compile(r"models:/([^/@]+)(?:@(.+)|/(\d+|latest))")
_WRONG_URI = ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE", "NOT_FOUND")
_SCORING = ("predict", "predict_proba", "predict_log_proba", "decision_function", "score_samples")
_GIVE_SCORES = "Log a model that gives probabilities or scores, and not labels."


@dataclass(frozen=True)
class _Model:
    predict: Callable[..., Any]
    schema: Any
    behind_labels: bool
    """It is a classifier, and `predict` is not what MLflow would serve."""
    folder: tempfile.TemporaryDirectory[str]


_loaded: dict[str, _Model] = {}


def fetch_model(spec: PolicySpec, config: Config) -> Resource:
    """Resolve an alias once, so that every worker scores with the same version."""
    client = connect()
    from mlflow.artifacts import download_artifacts
    from mlflow.exceptions import MlflowException

    uri = str(spec.model)
    identity = {"uri": redact_uri(uri)}
    try:
        if match := _REGISTERED.fullmatch(uri):
            name, alias, number = match.groups()
            if alias:
                number = client.get_model_version_by_alias(name, alias).version
            elif number == "latest":
                number = _latest_version(client, name)
            uri = f"models:/{name}/{number}"
            identity = {"uri": uri, "name": name, "version": str(number)}
        # MLflow resolves `models:/` against its global store, not against a client's.
        store = environment({"MLFLOW_TRACKING_URI": tracking_uri()})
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
    resource = Resource(identity | {"digest": digest.hexdigest()[:16]}, buffer.getvalue())
    with suppress(Exception):  # scoring will say what is wrong
        if _load(spec, resource).behind_labels:  # so nights scored by its labels do not pool
            digest.update(b"probabilities")
    return Resource(identity | {"digest": digest.hexdigest()[:16]}, resource.payload)


def _latest_version(client: "MlflowClient", name: str) -> int:
    """Unity Catalog has no `latest_versions`, and its search neither sorts nor knows an escape."""
    registered = client.get_registered_model(name).name
    quote = '"' if "'" in registered else "'"
    numbers, token = [], None
    while True:
        page = client.search_model_versions(f"name={quote}{registered}{quote}", page_token=token)
        numbers += [int(found.version) for found in page if found.status in ("READY", None)]
        if not (token := page.token):
            break
    if not numbers:
        raise InputError(f"the model {name} has no version. Register one.")
    return max(numbers)


def model_scores(spec: PolicySpec, resource: Resource, batch: Batch) -> Array:
    """(n, A) the model's output for a frame with one row for each slate and candidate."""
    import pandas as pd

    model, config = _load(spec, resource), batch.shape.config
    schema = model.schema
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
    found = _predict(model.predict, pd.DataFrame(columns), schema if named else None)
    _refuse_labels(found, slate)
    scores = np.full(batch.exists.shape, np.nan)
    scores[batch.exists] = found
    return scores


def _predict(predict: Callable[..., Any], frame: Any, schema: Any) -> Array:
    """NaN for the rows with a null that the model cannot take: their slates lack scores."""
    kinds = dict(zip(schema.input_names(), schema.numpy_types(), strict=True)) if schema else {}
    if kinds and kinds.keys() <= set(frame):
        frame = frame[list(kinds)]
    # Stored numbers are all doubles, which MLflow will not narrow by itself.
    numbers = {name: kind for name, kind in kinds.items() if name in frame and kind.kind in "biuf"}

    def without_nulls_in(names: list[str]) -> Array:
        rows, scores = frame[names].notna().all(axis=1).to_numpy(), np.full(len(frame), np.nan)
        if rows.any():
            scores[rows] = _one_score(predict(frame[rows].astype(numbers)), int(rows.sum()))
        return scores

    try:  # integers and booleans have no null
        return without_nulls_in([name for name, kind in numbers.items() if kind.kind != "f"])
    except Exception:
        if frame.notna().all(axis=None):
            raise
        return without_nulls_in(list(frame))


def _one_score(output: Any, rows: int) -> Array:
    try:
        values = np.asarray(output, dtype=float).reshape(rows, -1)
    except (TypeError, ValueError):
        raise InputError(f"the model does not give a number for each row. {_GIVE_SCORES}") from None
    if values.shape[1] > 2:
        raise InputError(f"the model gives {values.shape[1]} values for each row. Give one score.")
    return values[:, -1]  # of two class probabilities, the positive one


def _refuse_labels(scores: Array, slate: Array) -> None:
    """Ties go to the smaller id, so scores that mostly tie would evaluate the ids' order."""
    known = ~np.isnan(scores)
    scores, slate = scores[known], slate[known]
    rivals = slate[1:] == slate[:-1]
    distinct = np.unique(scores)
    if rivals.sum() >= 4 and len(distinct) <= 2 and (distinct == distinct.round()).all():
        labels = " and ".join(f"{label:g}" for label in distinct)
        raise InputError(f"the model gives only {labels}, which cannot rank. {_GIVE_SCORES}")
    if rivals.sum() >= 100 and not (scores[1:] != scores[:-1])[rivals].any():
        raise InputError(
            "the model gives all candidates of a slate the same score, which cannot rank. "
            "Check that its `inputs` describe the items."
        )


def _load(spec: PolicySpec, resource: Resource) -> _Model:
    """Once in each process."""
    key = f"{resource.identity['digest']}:{spec.allow_code}"
    if key not in _loaded:
        quiet_libraries()
        from mlflow.models import Model
        from mlflow.pyfunc import load_model

        folder = tempfile.TemporaryDirectory()
        zipfile.ZipFile(io.BytesIO(resource.payload)).extractall(folder.name)
        about, raw = Model.load(folder.name), None
        method = about.flavors.get("python_function", {}).get("predict_fn", "predict")
        if spec.allow_code:
            served = load_model(folder.name, suppress_warnings=True)
            predict = served.predict
            with suppress(NotImplementedError):  # not every flavour gives its own model
                raw = served.get_raw_model()
        else:
            raw = _load_data_only(Path(folder.name), about.flavors, method)
            predict = getattr(raw, method)
        scores = None
        if method == "predict" and hasattr(raw, "classes_"):  # MLflow's default gives labels
            scores = getattr(raw, "predict_proba", None) or getattr(raw, "decision_function", None)
        _loaded[key] = _Model(scores or predict, about.get_input_schema(), bool(scores), folder)
    return _loaded[key]


def _load_data_only(folder: Path, flavors: dict[str, Any], method: str) -> Any:
    """MLflow's loaders trust any type or module that a model names, so read the file here."""
    import skops.io

    flavor = flavors.get("sklearn", {})
    remedy = "Log it as scikit-learn in the skops format, which needs MLflow 3"
    if flavor.get("serialization_format") == "skops":
        data = (folder / Path(flavor["pickled_model"]).name).read_bytes()
        inert, others = sort_types(data)
        others += [f"the method {method}"] * (method not in _SCORING)
        if not others:
            return skops.io.loads(data, trusted=inert)
        remedy = f"It uses {', '.join(others)}. Build it of scikit-learn's estimators alone"
    raise InputError(
        f"loading the model would run its code or a pickle. {remedy}, or set `allow_code: true` "
        "if you trust it."
    )
