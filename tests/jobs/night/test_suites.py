"""The suites on tables, without Spark."""

from collections import defaultdict

import numpy as np
import pandas as pd

from ope_core import Greedy, Slates, Softmax, draw
from ope_core.diagnostics.findings import Finding
from ope_core.diagnostics.support import SupportLimits, summarise_support, tally_support
from ope_core.inference.tally import Tally
from ope_jobs.night.validate.suite import Suites, about, check_of
from ope_jobs.night.validate.support import judge_support, support_table


def support(seed):
    """Of a ragged log, whose logger may be sharp, blind to some items, or undeclared."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(rng.choice([60, 600]), 8))
    logger = Softmax(rng.choice([0.3, 1, 4]) * scores, top_k=int(rng.choice([6, 8])))
    items, propensities = draw(logger, slots=5, seed=seed)
    items = np.where(np.arange(5) <= rng.geometric(0.5, (len(items), 1)), items, -1)
    slates = Slates(items, np.zeros(items.shape), rng.choice([1, 1, 0.7]) * propensities)
    moved = scores + rng.choice([0.1, 1]) * rng.normal(size=scores.shape)
    policy = Softmax(moved) if seed % 3 else Greedy(moved)
    limits = SupportLimits(thin_slots=rng.choice([0.05, 0.25]), rare_slots=rng.choice([0.01, 0.1]))
    return summarise_support(tally_support(slates, policy, logger if seed % 2 else None), limits)


def test_the_rows_of_support_give_the_verdicts_that_pooled_nights_get():
    supports = {f"policy {seed}": support(seed) for seed in range(80)}
    supports["unweighted"] = summarise_support(Tally())
    passed, seen = judge_support(Suites(), supports, support_table(supports)), defaultdict(set)
    for policy, own in supports.items():
        for finding in own.findings:
            if finding.name not in ("pareto_k", "weighted_slates"):
                assert passed.pop((policy, finding.name)) == finding.passed
                seen[finding.name].add(finding.passed)
    assert not passed
    assert list(seen.values()) == [{True, False}] * 8


def test_nan_and_an_empty_table_do_not_pass():
    import great_expectations.expectations as gxe

    suites, supports = Suites(), {"new": support(1)}
    table = support_table(supports).assign(largest_weight=np.nan)
    assert not judge_support(suites, supports, table)["new", "largest_weight"]
    share = Finding("share", np.nan, None, 1, "block", "It is high.")
    assert suites.judge([(None, share)]) == {(None, "share"): False}
    rule = gxe.ExpectColumnValuesToNotBeNull(column="x", **about("x", "block", message="No x."))
    (result,) = suites.run("own", pd.DataFrame({"x": []}), [rule])
    assert result.success and not check_of(result, empty=True).passed
