"""The public entry point: its errors, its imports and its manual."""

import doctest
import subprocess
import sys
from pathlib import Path

import pytest
from sklearn.linear_model import Ridge

from ope_core import InputError, Metric, Slates, Softmax, Uniform, evaluate

SLATES = Slates([[0, 1], [1, 0]], [[1, 0], [0, 1]], [[1 / 3, 0.5]] * 2, n_candidates=3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"policies": {}}, "at least one"),
        ({"policies": Uniform()}, "must be a dict"),
        ({"policies": {"t": [1, 2, 3]}}, "'t' must be a Policy"),
        ({"policies": {"t": Softmax([1, 2])}}, "scores has shape"),
        ({"logging": "softmax"}, "must be a Policy"),
        ({"q_model": "xgboost"}, "q_model is 'xgboost'"),
        ({"q_model": Ridge}, "scikit-learn regressor"),
        ({"estimators": ["crd"]}, "did you mean 'cdr'"),
        ({"metrics": {"m": Metric("revenue")}}, "'revenue', but the slates hold 'reward'"),
        ({"slates": SLATES.take(slice(0))}, "no slates"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        evaluate(**{"slates": SLATES, "policies": {"t": Uniform()}} | arguments)


def test_importing_it_loads_nothing_heavy():
    code = "import sys, ope_core; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    heavy = "pyspark airflow mlflow great_expectations matplotlib pandas sklearn scipy numba skops"
    assert "numpy" in loaded.stdout.split()
    assert not set(heavy.split()) & set(loaded.stdout.split())


def test_the_examples_in_the_manual():
    page = (Path(__file__).parents[2] / "docs" / "python.md").read_text(encoding="utf-8")
    examples = doctest.DocTestParser().get_doctest(
        page.replace("```", ""), {}, "python.md", None, 0
    )
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples)
    assert attempted > 0
    assert not failed
