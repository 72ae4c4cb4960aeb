import numpy as np
import pytest

from ope_core import InputError, Metric, Slates, Uniform, evaluate

ITEMS = [[0, 1, 2], [2, 0, 1], [1, 2, -1]]
SLATES = Slates(ITEMS, {"r": [[0, 30, 2], [-9, 0, 4], [0, 0, 7]]}, np.full((3, 3), 0.5))


def paid(**arguments):
    metric = Metric("r", **arguments)
    return (metric.alpha(SLATES) * metric.rewards(SLATES)).sum(axis=1).tolist()


def test_each_kind_pays_what_is_worked_out_by_hand():
    assert paid() == [32, -5, 0]
    assert paid(cap=5) == [7, -1, 0]
    assert paid(position_weights="reciprocal") == pytest.approx([15 + 2 / 3, -9 + 4 / 3, 0])
    assert paid(first_only=True) == [30, -9, 0]
    assert paid(first_only=True, position_weights="reciprocal", cap=10) == [5, -9, 0]
    assert paid(level="slate", cap=10) == [10, -9, 0]
    assert paid(better="lower") == paid()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"better": "less"}, "'higher' or 'lower'"),
        ({"level": "page"}, "'slot' or 'slate'"),
        ({"first_only": "no"}, "True or False"),
        ({"level": "slate", "position_weights": "dcg"}, "no position"),
        ({"cap": 0}, "above 0"),
        ({"cap": np.nan}, "above 0"),
        ({"cap": "5"}, "above 0"),
        ({"position_weights": "mrr"}, "'reciprocal'"),
        ({"ratio": "ab"}, "two different metrics"),
        ({"ratio": ["a", "a"]}, "two different metrics"),
        ({"ratio": ["a", "b"], "cap": 3}, "takes only"),
    ],
)
def test_a_bad_argument_is_refused_with_the_remedy(arguments, words):
    with pytest.raises(InputError, match=words):
        Metric(**arguments)


@pytest.mark.parametrize("part", ["click", "rate"])
def test_a_ratio_names_other_metrics_that_are_no_ratios(part):
    metrics = {"clicks": Metric("r"), "rate": Metric(ratio=["clicks", part])}
    with pytest.raises(InputError, match=f"not '{part}'"):
        evaluate(SLATES, {"u": Uniform()}, metrics=metrics)
