from datetime import date

import numpy as np

from ope_core.inference.tally import Tally
from ope_jobs.results.pool import PooledTallies


def test_an_unlike_tally_keeps_out_those_that_came_with_it():
    def tally(**about):
        return Tally.of(np.array([0]), {"x": np.ones(1)}, about=about)

    a, b, days = ("a",), ("b",), [date(2026, 3, day) for day in (1, 2, 3)]
    nights = [{a: tally(), b: tally()}, {b: tally(clip="1")}, {a: tally(), b: tally(clip="2")}]
    pooled = PooledTallies.of(zip(days, nights, strict=True), owner=lambda _: "policy")
    assert {key: total.total("x") for key, total in pooled.tallies.items()} == {a: 1, b: 2}
    assert pooled.unlike == {"policy": days[2:]}
