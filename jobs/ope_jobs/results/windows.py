"""Rolling windows that end on a pool's last day."""

from collections.abc import Sequence
from datetime import date, timedelta

from ope_jobs.config import Config
from ope_jobs.results.headline import Document, headline
from ope_jobs.results.pool import Pool, rereading
from ope_jobs.store.nights import Store


def latest_night(config: Config) -> date | None:
    """The last day with a finished night, be it blocked or not."""
    store = Store(config)
    days = sorted(store.days(), reverse=True)
    return next((day for day in days if store.night(day).output("record")), None)


def window_start(config: Config, last: date, days: int) -> date:
    """Days before the surface's first stored night are not missing, so they are left off."""
    return max(last - timedelta(days=days - 1), min([last, *Store(config).days()]))


def window(config: Config, last: date, days: int) -> Pool:
    return Pool.load(config, window_start(config, last, days), last)


def rolling(pool: Pool, sizes: Sequence[int]) -> list[Document]:
    return rereading(lambda: _rolling(pool, sizes))


def _rolling(pool: Pool, sizes: Sequence[int]) -> list[Document]:
    last = max(pool.nights)
    pools = {min(pool.nights): pool}
    rows = []
    for days in sorted(set(sizes)):
        first = window_start(pool.config, last, days)
        if first not in pools:
            pools[first] = Pool.load(pool.config, first, last)
        rows.append({"days": days, "from": str(first), "to": str(last), **_results(pools[first])})
    return rows


def _results(pool: Pool) -> Document:
    nights = pool.nights.items()
    return {
        "missing": [str(day) for day, record in nights if not record],
        "blocked": [str(day) for day, record in nights if record and not record.usable],
        "results": [
            {"policy": policy, "metric": metric, "nights": len(pool.policy_nights(policy, metric))}
            | headline(pool.results.get((policy, metric)))
            for policy in pool.policies
            for metric in pool.metrics
        ],
    }
