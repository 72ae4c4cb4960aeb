"""Logs of any size for the benchmarks of a night: 10 slots, Parquet, a declared softmax logger."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import yaml

from ope_core import Slates, Softmax

DAY = "2026-03-02"
SLOTS = 10
CATALOGUE = 100_000
FILES = 8


def write_logs(folder: Path, slates: int, candidates: int, bot_rows: int = 0) -> None:
    """`bot_rows` adds one user with that many slots, and one slate id with as many again."""
    done = folder / "complete"
    if done.exists():
        return
    files = max(1, min(slates * candidates // 500_000, FILES * 4))
    for index in range(files):
        rng = np.random.default_rng(index)
        size = slates // files + (index < slates % files)
        _write(folder, index, _tables(rng, index, size, candidates, users=max(slates // 4, 1)))
    if bot_rows:
        tables = _tables(np.random.default_rng(files), files, bot_rows // SLOTS, candidates, 1)
        _write(folder, files, tables)
        shown = tables["impressions"]
        stuck = shown.set_column(0, "slate_id", pa.repeat("stuck", len(shown)))
        _write(folder, files + 1, {"impressions": stuck})
    done.touch()


def write_config(folder: Path, policies: int, spark: dict | None = None, regions: int = 0) -> Path:
    """`regions` adds a segment with that many values."""
    config: dict = {
        "name": "bench",
        "impressions": {
            "path": "impressions",
            "propensity": "conditional",
            "context": ["x", "device"],
        },
        "spark": {"settings": spark or {}},
        "clicks": {"path": "clicks"},
        "candidates": {"path": "candidates"},
        "logging": {"policy": {"kind": "softmax", "score": "live"}},
        "policies": {
            f"p{n}": {"kind": "softmax", "score": "abc"[n % 3], "temperature": 1 + n // 3 / 50}
            for n in range(policies)
        },
    }
    if regions:
        users = pq.read_table(folder / "impressions", columns=["user"])["user"].unique()
        region = _text("r", np.arange(len(users)) % regions)
        pq.write_table(pa.table({"user": users, "region": region}), folder / "users.parquet")
        config |= {"users": {"path": "users.parquet", "features": ["region"]}}
        config |= {"segments": ["region"]}
    path = folder / f"{policies}-policies.yaml"
    path.write_text(yaml.safe_dump(config))
    return path


def _write(folder: Path, index: int, tables: dict[str, pa.Table]) -> None:
    for name, table in tables.items():
        (folder / name).mkdir(parents=True, exist_ok=True)
        pq.write_table(table, folder / name / f"{index}.parquet")


def _text(prefix: str, numbers: np.ndarray) -> pa.Array:
    return pc.binary_join_element_wise(prefix, pa.array(numbers).cast(pa.string()), "")


def _tables(
    rng: np.random.Generator, index: int, n: int, width: int, users: int
) -> dict[str, pa.Table]:
    ids, skus = _text(f"req-{index}-", rng.permutation(n)), _text("sku-", np.arange(CATALOGUE))
    steps = rng.integers(1, CATALOGUE // width, (n, width))
    items = rng.permuted(
        (steps.cumsum(axis=1) + rng.integers(CATALOGUE, size=(n, 1))) % CATALOGUE, axis=1
    )
    appeal = rng.standard_normal((n, width))
    live = 0.5 * appeal + 0.8 * rng.standard_normal((n, width))
    scores = {"live": live, "a": live + 0.2 * appeal, "b": live - 0.2 * appeal, "c": 0.8 * live}
    chosen = np.argsort(-(live + rng.gumbel(size=live.shape)), axis=1)[:, :SLOTS]
    propensities = Softmax(live).conditionals(Slates(chosen, np.zeros(chosen.shape)))
    rate = 1 / (1 + np.exp(2.5 - np.take_along_axis(appeal, chosen, 1) + 0.2 * np.arange(SLOTS)))
    start = int(datetime.fromisoformat(DAY).replace(tzinfo=UTC).timestamp())
    slot, row = np.repeat(np.arange(n), SLOTS), np.repeat(np.arange(n), width)
    times = (start + rng.integers(86_400, size=n)[slot]) * 10**6
    shown = pa.table(
        {
            "slate_id": ids.take(slot),
            "timestamp": pa.array(times, pa.timestamp("us", "UTC")),
            "position": np.tile(np.arange(1, SLOTS + 1), n),
            "item": skus.take(np.take_along_axis(items, chosen, 1).ravel()),
            "propensity": propensities.ravel(),
            "user": _text("u", rng.integers(users, size=n)).take(slot),
            "x": rng.standard_normal(n)[slot],
            "device": pa.array(["ios", "android", "web"]).take(rng.integers(3, size=n)[slot]),
        }
    )
    listed = {"slate_id": ids.take(row), "item": skus.take(items.ravel())}
    return {
        "impressions": shown,
        "clicks": shown.select(["slate_id", "timestamp", "item"]).filter(
            rng.random(n * SLOTS) < rate.ravel()
        ),
        "candidates": pa.table(listed | {name: s.ravel() for name, s in scores.items()}),
    }
