"""The shop's logs, as a team would have them: three tables in a folder for each day."""

import io
from collections.abc import Callable
from dataclasses import replace
from datetime import date
from functools import cache, partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ope_core.data.arrays import Array, pick
from ope_core.data.metrics import Metric
from ope_core.data.slates import Slates
from ope_core.policies import Greedy
from ope_core.simulate.shop import Requests, Shop
from ope_jobs.config import Config
from ope_jobs.spark.files import LocalFiles

_DEVICES = np.array(["desktop", "phone", "tablet"])
_TREATED = 4  # one user in so many is in the treatment arm
_CLICK_DELAY = 600  # seconds, at most
_EXPLORING = 0.05  # the epsilon of ope.yaml
_shop = cache(partial(Shop, catalogue=200, candidates=30, slots=range(10, 11)))


def _requests(day: date, slates: int) -> Requests:
    """With each ranker's scores. They depend only on the day and their number."""
    rng = np.random.default_rng([day.toordinal(), 0])
    requests = _shop().requests(slates, rng)
    old, better = requests.scores["live"], requests.scores["better"]
    live = old + better  # a ranker that is good already
    scores = {
        "score_live": live,
        "score_new": live + 1.5 * (better - 0.7 * old),
        "score_bargains": live + 1.2 * (better - 0.7 * old) - 0.9 * np.log(requests.prices),
        "score_smaller": live + 0.7 * rng.standard_normal(live.shape),
    }
    return replace(requests, scores=scores)


def _tables(day: date, slates: int, testing: bool) -> dict[str, pa.Table]:
    """While `testing`, an A/B arm serves the new ranker."""
    requests, rng = _requests(day, slates), np.random.default_rng([day.toordinal(), 1])
    treated, scores = testing & (requests.users % _TREATED == 0), requests.scores
    logged = _shop().serve(requests, Greedy(scores["score_live"], _EXPLORING), rng)
    tested = _shop().serve(requests, Greedy(scores["score_new"]), rng)

    def served(of: Callable[[Slates], Any]) -> Array:
        return np.where(treated[:, None], of(tested), of(logged))

    ids = day.toordinal() * 10**9 + np.arange(len(requests))
    seconds = np.sort(rng.integers(86400 - _CLICK_DELAY, size=len(requests)))
    times = np.datetime64(day, "s") + seconds
    items = pick(requests.item_ids, served(lambda slates: slates.items))

    row, slot = np.nonzero(logged.shown)
    impressions = {
        "slate_id": ids[row],
        "timestamp": _utc(times[row]),
        "user": requests.users[row],
        "arm": np.where(treated[row], "treatment", "control"),
        "position": slot + 1,
        "item": items[row, slot],
        "propensity": served(lambda slates: slates.propensities)[row, slot],
        "taste_1": requests.context[row, 0],
        "taste_2": requests.context[row, 1],
        "device": _DEVICES[requests.context[row, 2].astype(int)],
    }
    revenue = served(Metric("revenue").rewards)
    row, slot = np.nonzero(revenue)
    clicks = {
        "slate_id": ids[row],
        "timestamp": _utc(times[row] + rng.integers(1, _CLICK_DELAY, size=len(row))),
        "item": items[row, slot],
        "revenue": revenue[row, slot],
    }
    candidates = {
        "slate_id": ids.repeat(requests.item_ids.shape[1]),
        "item": requests.item_ids.ravel(),
        "price": requests.prices.ravel(),
        **{name: values.ravel() for name, values in scores.items()},
    }
    tables = {"impressions": impressions, "clicks": clicks, "candidates": candidates}
    return {name: pa.table(columns) for name, columns in tables.items()}


def write_demo(folder: Path, days: list[date], slates: int) -> Path:
    """Write the logs, with so many slates a night, and their config. Returns the config's path.

    A file that would not change is left alone, so that a rerun finds its nights already stored.
    """
    test_begins = days[len(days) * 4 // 7]
    for day in days:
        for name, table in _tables(day, slates, day >= test_begins).items():
            buffer = io.BytesIO()
            pq.write_table(table, buffer)
            _write(folder / "logs" / name / f"date={day}" / "part-0.parquet", buffer.getvalue())
    config = files(__package__).joinpath("ope.yaml").read_text(encoding="utf-8")
    _write(folder / "ope.yaml", config.replace("$TEST_BEGINS", str(test_begins)).encode())
    return folder / "ope.yaml"


def true_values(config: Config, days: list[date], slates: int) -> dict[tuple[str, str], float]:
    """By policy and metric, what each would earn on the requests of those days."""
    nights = [_requests(day, slates) for day in days]

    def value(score: str, reward: str) -> float:
        values = [_shop().true_value(r, Greedy(r.scores[score]), Metric(reward)) for r in nights]
        return float(np.mean(values))

    return {
        (policy, name): value(str(spec.score), metric.reward)
        for policy, spec in config.targets.items()
        for name, metric in config.metrics.items()
    }


def _utc(times: Array) -> pa.Array:
    return pa.array(times).cast(pa.timestamp("us", "UTC"))


def _write(path: Path, data: bytes) -> None:
    if not path.is_file() or path.read_bytes() != data:
        LocalFiles().write(str(path.absolute()), data)
