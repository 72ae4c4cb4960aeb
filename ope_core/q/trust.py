"""Which names a skops file may use. Loading calls them, so none may run code or touch a file.

skops itself trusts scikit-learn's public estimators, numpy's ufuncs and plain containers. The rest
of scikit-learn is not safe as a whole: it has helpers that run scripts and that download files.
"""

import importlib
import inspect

_HELPERS = {
    "functools.partial",
    "numpy.dtype",
    "sklearn.calibration._CalibratedClassifier",
    "sklearn.calibration._SigmoidCalibration",
    "sklearn.calibration._TemperatureScaling",
    "sklearn.compose._column_transformer._RemainderColsList",
    "sklearn.compose._column_transformer.make_column_selector",
    "sklearn.ensemble._hist_gradient_boosting.binning._BinMapper",
    "sklearn.ensemble._hist_gradient_boosting.predictor.TreePredictor",
    "sklearn.gaussian_process._gpc._BinaryGaussianProcessClassifierLaplace",
    "sklearn.metrics._scorer._PassthroughScorer",
    "sklearn.metrics._scorer._Scorer",
    "sklearn.neighbors._ball_tree.BallTree",
    "sklearn.neighbors._kd_tree.KDTree",
    "sklearn.tree._tree.Tree",
    "sklearn.utils._bunch.Bunch",
    "sklearn.utils.validation.check_array",  # gradient boosting on categories holds it
}
_CLASSES_OF = {
    "sklearn._loss._loss",
    "sklearn._loss.link",
    "sklearn._loss.loss",
    "sklearn.gaussian_process.kernels",
    "sklearn.linear_model._sgd_fast",
    "sklearn.metrics._dist_metrics",
    "sklearn.model_selection._split",
    "sklearn.neural_network._stochastic_optimizers",
}
_SCORES_OF = {  # a fitted search or selection keeps the formula by which it chose
    "sklearn.feature_selection._mutual_info",
    "sklearn.feature_selection._univariate_selection",
    "sklearn.metrics._classification",
    "sklearn.metrics._ranking",
    "sklearn.metrics._regression",
}


def sort_types(data: bytes) -> tuple[list[str], list[str]]:
    """Of the names that skops would not load by itself, those that are inert and the others."""
    from skops.io import get_untrusted_types

    names = get_untrusted_types(data=data)
    inert = [name for name in names if _is_inert(name)]
    return inert, [name for name in names if name not in inert]


def _is_inert(path: str) -> bool:
    """Only listed modules are imported to find out, and only what they define counts."""
    module, _, name = path.rpartition(".")
    if module not in _CLASSES_OF | _SCORES_OF:
        return path in _HELPERS
    found = getattr(importlib.import_module(module), name, None)
    if getattr(found, "__module__", None) != module:
        return False
    if module in _CLASSES_OF:
        return inspect.isclass(found)
    return inspect.isfunction(found) and not name.startswith("_")
