"""The shop's logs, as a team would have them: three tables in a folder for each day."""

import io
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cache
from importlib.resources import files
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ope_core.data.arrays import Array, pick
from ope_core.data.metrics import Metric
from ope_core.policies import Softmax
from ope_core.simulate.shop import Requests, Shop
from ope_jobs.config import Config
from ope_jobs.spark.files import LocalFiles

_DEVICES = np.array(["desktop", "phone", "tablet"])
_TREATED = 4  # one user in so many is in the treatment arm
_CLICK_DELAY = 600  # seconds, at most
_shop = cache(Shop)


@dataclass(frozen=True)
class Traffic:
    """A day's requests. They depend only on the day and their number."""

    day: date
    requests: Requests

    @classmethod
    def of(cls, day: date, slates: int) -> "Traffic":
        rng = np.random.default_rng([day.toordinal(), 0])
        requests = _shop().requests(slates, rng)
        live, better = requests.scores["live"], requests.scores["better"]
        scores = {
            "score_live": live,
            "score_new": better,
            "score_bargains": (live + better) / 2 - 1.2 * np.log(requests.prices),
            "score_retrained": live + 0.4 * rng.standard_normal(live.shape),
        }
        return cls(day, replace(requests, scores=scores))

    def tables(self) -> dict[str, pa.Table]:
        requests, rng = self.requests, np.random.default_rng([self.day.toordinal(), 1])
        treated, scores = requests.users % _TREATED == 0, requests.scores
        served = np.where(treated[:, None], scores["score_new"], scores["score_live"])
        slates = _shop().serve(requests, Softmax(served), rng)
        assert slates.propensities is not None

        ids = self.day.toordinal() * 10**9 + np.arange(len(requests))
        seconds = np.sort(rng.integers(86400 - _CLICK_DELAY, size=len(requests)))
        times = np.datetime64(self.day, "s") + seconds
        items = pick(requests.item_ids, slates.items)

        row, slot = np.nonzero(slates.shown)
        impressions = {
            "slate_id": ids[row],
            "timestamp": _utc(times[row]),
            "user": requests.users[row],
            "arm": np.where(treated[row], "treatment", "control"),
            "position": slot + 1,
            "item": items[row, slot],
            "propensity": slates.propensities[row, slot],
            "taste_1": requests.context[row, 0],
            "taste_2": requests.context[row, 1],
            "device": _DEVICES[requests.context[row, 2].astype(int)],
        }
        revenue = Metric("revenue").rewards(slates)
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


def write_demo(folder: Path, first: date, nights: int, slates: int) -> Path:
    """Write the logs, with so many slates a night, and their config. Returns the config's path.

    A file that would not change is left alone, so that a rerun finds its nights already stored.
    """
    for day in (first + timedelta(days=n) for n in range(nights)):
        for name, table in Traffic.of(day, slates).tables().items():
            buffer = io.BytesIO()
            pq.write_table(table, buffer)
            _write(folder / "logs" / name / f"date={day}" / "part-0.parquet", buffer.getvalue())
    _write(folder / "ope.yaml", files(__package__).joinpath("ope.yaml").read_bytes())
    return folder / "ope.yaml"


def true_values(config: Config, days: Iterable[date], slates: int) -> dict[tuple[str, str], float]:
    """By policy and metric, what each would earn on the requests of those days."""
    nights = [Traffic.of(day, slates).requests for day in days]

    def value(score: str, reward: str) -> float:
        values = [_shop().true_value(r, Softmax(r.scores[score]), Metric(reward)) for r in nights]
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
