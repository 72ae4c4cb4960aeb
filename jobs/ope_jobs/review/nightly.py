"""What each night said alone: the points of the trend and of the track record.

The track step keeps a night's summary beside its record, so that a long history is read without
its tallies. A rerun makes a new record, and the old summary goes with the old one.
"""

import json
from datetime import date

from ope_jobs.config import Config
from ope_jobs.results.headline import Document, headline
from ope_jobs.results.pool import Pool
from ope_jobs.review.arms import against_arms
from ope_jobs.store.nights import FORMAT, Store
from ope_jobs.store.record import Record, load_record

_FILE = "summary.json"
History = list[tuple[Record, Document]]


def history(config: Config, last: date = date.max) -> History:
    """Every night that counts, up to `last`, with its summary."""
    store = Store(config)
    nights = {day: load_record(store, day) for day in sorted(store.days()) if day <= last}
    return [
        (record, _stored(record) or _summarise(config, record))
        for record in Pool(config, nights).usable
    ]


def keep_summary(config: Config, record: Record) -> None:
    """The caller holds the night's lock."""
    if record.usable and not _stored(record):
        summary = json.dumps(_summarise(config, record), allow_nan=False)
        record.output.folder.write(_FILE, summary.encode())


def _stored(record: Record) -> Document | None:
    try:
        summary = json.loads(record.output.folder.read(_FILE))
        return dict(summary) if summary["format"] == FORMAT else None
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None  # it only saves time: the tallies still say the same


def _summarise(config: Config, record: Record) -> Document:
    pool = Pool(config, {record.day: record})
    compared = {(row["policy"], row["metric"]): row for row in against_arms(pool)}
    points = [
        {
            "day": str(record.day),
            "policy": policy,
            "metric": metric,
            "series": f"{record.policies[policy]['series']}-{record.metrics[metric]['series']}",
            **headline(result),
            "values": {name: estimate.value for name, estimate in result.items()},
            "against_arm": compared.get((policy, metric)),
        }
        for (policy, metric), result in pool.results.items()
    ]
    return {"format": FORMAT, "points": [point for point in points if point["estimate"]]}
