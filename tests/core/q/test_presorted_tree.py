import numpy as np
import pytest
from sklearn.tree import DecisionTreeRegressor

from ope_core import evaluate
from ope_core.q import paper_tree
from ope_core.q.presorted_tree import UndecidedError, grow
from ope_core.simulate.paper import text_world


def test_a_decided_tree_is_scikit_learns():
    decided = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        n = rng.choice([8, 100, 3000])
        x = np.hstack([rng.normal(size=(n, 2)), rng.integers(6, size=(n, 2))]).astype(np.float32)
        y = (rng.random(n) < 0.3) + (seed % 2) * x[:, 2] * rng.normal(size=n)
        weights = np.exp(rng.normal(size=n) * (seed % 3)) * (rng.random(n) < 0.9)
        try:
            nodes = grow(x, y, weights, 3)
        except UndecidedError:
            continue
        decided += 1
        tree = DecisionTreeRegressor(max_depth=3, random_state=12345).fit(x, y, weights).tree_
        np.testing.assert_allclose([node.value for node in nodes], tree.value.ravel(), atol=1e-9)
        splits = zip(tree.feature, tree.threshold, tree.missing_go_to_left == 0, strict=True)
        for node, split in zip(nodes, splits, strict=True):
            if split[0] >= 0:
                assert (node.feature, node.threshold, node.missing_goes_right) == split
    assert decided > 25


def test_a_tie_between_features_is_left_to_scikit_learn():
    x = np.arange(20, dtype=np.float32).reshape(10, 2)
    with pytest.raises(UndecidedError):
        grow(x, np.arange(10.0) ** 2, np.ones(10), 1)


@pytest.mark.parametrize("missing", [False, True])
def test_a_large_log_gets_the_estimate_of_scikit_learns_trees(monkeypatch, missing):
    rng = np.random.default_rng(0)
    trial = text_world(3, "cascade", "additive", rng).trial(paper_tree.MANY_ROWS, 0.6, rng)
    context = trial.slates.context.copy()
    context[::7, 0] = np.nan if missing else 0.0
    slates = trial.slates.replace(context=context)

    def estimate():
        result = evaluate(slates, {"new": trial.target}, q_model="paper", estimators=["cdr"])
        return result["new"]["cdr"].value

    presorted = estimate()
    monkeypatch.setattr(paper_tree, "MANY_ROWS", np.inf)
    assert presorted == pytest.approx(estimate(), rel=1e-12)
