"""Versions of the model `ranker` in the test's registry."""

import pandas as pd
from sklearn.linear_model import LinearRegression

from ope_jobs.store.tracking import connect


def save(folder, model, inputs, serialization="skops"):
    """With MLflow's defaults. Returns the version."""
    import mlflow.sklearn
    import skops.io
    from mlflow.models import Model, infer_signature

    native = "skops" in mlflow.sklearn.SUPPORTED_SERIALIZATION_FORMATS
    by_hand = serialization == "skops" and not native
    trusted = {"skops_trusted_types": ["sklearn.tree._tree.Tree"]}
    mlflow.sklearn.save_model(
        model,
        folder,
        signature=infer_signature(inputs, model.predict(inputs)),
        pip_requirements=[],
        serialization_format="cloudpickle" if by_hand else serialization,
        **(trusted if serialization == "skops" and native else {}),
    )
    if by_hand:  # as a later MLflow would have written it
        about = Model.load(folder)
        skops.io.dump(model, folder / about.flavors["sklearn"]["pickled_model"])
        about.flavors["sklearn"]["serialization_format"] = "skops"
        about.save(folder / "MLmodel")
    client = connect()
    if not client.search_registered_models():
        client.create_registered_model("ranker")
    return client.create_model_version("ranker", str(folder)).version


def register(folder, slope, serialization="skops"):
    """Its score is slope * price + x."""
    inputs = pd.DataFrame({"price": [0.0, 1.0, 0.0], "x": [0.0, 0.0, 1.0]})
    return save(folder, LinearRegression().fit(inputs, [0, slope, 1]), inputs, serialization)
