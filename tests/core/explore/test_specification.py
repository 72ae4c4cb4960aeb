"""The test vectors, `draw` for one request and for a batch, and the specification all agree."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from ope_core import Greedy, Mixture, Softmax, Swap, Uniform, draw
from tests.core.explore import specification

VECTORS = Path(__file__).parents[3] / "docs/reference/drawing-vectors.json"


def build(spec, scores):
    settings = {k: v for k, v in spec.items() if k not in ("kind", "score", "weight")}
    if spec["kind"] == "mixture":
        weights = [part.get("weight", 1) for part in spec["of"]]
        return Mixture([build(part, scores) for part in spec["of"]], weights)
    if spec["kind"] == "uniform":
        return Uniform(**settings)
    kind = {"greedy": Greedy, "softmax": Softmax, "swap": Swap}[spec["kind"]]
    return kind([-np.inf if x is None else x for x in scores[spec["score"]]], **settings)


def drawn(request, batch=False):
    width, eligible = len(request["scores"]["live"]), request.get("eligible")
    found = draw(
        build(request["policy"], request["scores"]),
        request["slots"],
        request["seed"] or None,
        request_id=[request["request_id"]] if batch else request["request_id"],
        candidates=width,
        eligible=eligible and [np.isin(np.arange(width), slot) for slot in eligible],
        pinned={int(slot): item for slot, item in request.get("pinned", {}).items()},
    )
    return tuple(x[0] for x in found) if batch else found


def assert_drawn(request, items, propensities):
    short = request["slots"] - len(items)
    for batch in (False, True):
        got, p = drawn(request, batch)
        assert got.tolist() == items + [-1] * short
        assert p.tolist() == pytest.approx(propensities + [1.0] * short, rel=1e-9)


def test_the_vectors_hold_for_the_specification_and_for_draw():
    vectors = json.loads(VECTORS.read_text())["vectors"]
    assert len(vectors) > 50
    for v in vectors:
        assert specification.uniforms(v["seed"], v["request_id"], v["slots"]) == v["uniforms"]
        items, propensities = specification.draw(v)
        assert items == v["items"]
        assert propensities == pytest.approx(v["propensities"], rel=1e-9)
        assert_drawn(v, v["items"], v["propensities"])


def kind(name, required=None, **optional):
    keys = {"kind": st.just(name), "weight": st.integers(1, 3), **(required or {})}
    return st.fixed_dictionaries(keys, optional=optional)


SCORE = {"score": st.sampled_from(["live", "v2"])}
EPSILON = st.sampled_from([0.0, 0.3, 1.0])
OPTIONS = {"top_k": st.integers(1, 4), "repeats": st.booleans()}
POLICIES = st.recursive(
    kind("greedy", SCORE, epsilon=EPSILON, **OPTIONS)
    | kind("softmax", SCORE, temperature=st.sampled_from([0.01, 2.0]), **OPTIONS)
    | kind("swap", SCORE | {"epsilon": EPSILON})
    | kind("uniform", repeats=st.booleans()),
    lambda parts: kind("mixture", {"of": st.lists(parts, min_size=2, max_size=3)}),
    max_leaves=4,
)


@st.composite
def requests(draw):
    width, slots = draw(st.integers(1, 6)), draw(st.integers(1, 5))
    score = st.sampled_from([0.0, 0.0, 1.0, -0.4, 2.5, 1e4, 1e4 + 1, None])
    scores, item = st.lists(score, min_size=width, max_size=width), st.integers(0, width - 1)
    request = {
        "policy": draw(POLICIES),
        "scores": {"live": draw(scores), "v2": draw(scores)},
        "slots": slots,
        "seed": "s",
        "request_id": draw(st.integers(0, 10**6)),
        "pinned": draw(st.dictionaries(st.integers(0, slots - 1), item, max_size=1)),
    }
    if draw(st.booleans()):
        fits = st.lists(item, min_size=width, max_size=2 * width)
        request["eligible"] = draw(st.lists(fits, min_size=slots, max_size=slots))
    return request


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(requests())
def test_draw_follows_the_specification(case):
    items, propensities = specification.draw(case)
    assume(len(items) > max(case["pinned"], default=-1))
    assert_drawn(case, items, propensities)
