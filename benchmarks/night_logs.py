"""Logs of any size for the benchmarks of a night, shaped as a production log is.

A softmax logger fills 10 slots from 50 candidates, which have scores and two features. Users click
and spend. Three greedy policies are judged against a greedy baseline, on clicks and on revenue.
"""

from dataclasses import astuple, dataclass
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import yaml

from ope_core import Slates, Softmax

FIRST_DAY = date(2026, 3, 2)
CATALOGUE = 100_000
MOST_FILES = 32
ROWS_IN_FILE = 500_000


@dataclass(frozen=True)
class Log:
    slates: int
    """Of each day."""
    form: Literal["tidy", "scattered", "nested", "json", "nested-json"] = "tidy"
    """Parquet with a row for each slot and candidate, where a slate's rows lie together or
    anywhere in their file; Parquet with a row for each slate; or tidy or nested JSON lines."""
    candidates: int = 50
    slots: int = 10
    days: int = 1
    """A log of several days is partitioned by date, and holds a spare score, `d`."""
    bot_rows: int = 0
    """Adds one user with that many slots, and one slate id with as many again."""

    @property
    def dates(self) -> list[date]:
        return [FIRST_DAY + timedelta(days=n) for n in range(self.days)]

    @property
    def users(self) -> int:
        return self.slates // 4 + 1

    def write(self, parent: Path) -> Path:
        """The log's folder below `parent`. It is written once."""
        folder = parent / "-".join(map(str, astuple(self)))
        if (folder / "complete").exists():
            return folder
        files = max(1, min(self.slates * self.candidates // ROWS_IN_FILE, MOST_FILES))
        for number, day in enumerate(self.dates):
            for file in range(files):
                size = self.slates // files + (file < self.slates % files)
                seed = number * files + file
                self._save(folder, day, seed, self._tables(day, seed, size, self.users))
        if self.bot_rows:
            seed = self.days * files
            tables = self._tables(FIRST_DAY, seed, self.bot_rows // self.slots, users=1)
            self._save(folder, FIRST_DAY, seed, tables)
            shown = tables["impressions"]
            stuck = shown.set_column(0, "slate_id", pa.repeat("stuck", len(shown)))
            self._save(folder, FIRST_DAY, seed + 1, {"impressions": stuck})
        (folder / "complete").touch()
        return folder

    def config(self, parent: Path, scores: str = "abc", **sections: Any) -> Path:
        """With a greedy policy for each of `scores`. `sections` replace those of the same name."""
        folder = self.write(parent / "logs")
        config: dict[str, Any] = {
            "name": "bench",
            "impressions": {
                "path": str(folder / "impressions"),
                "propensity": "conditional",
                "context": ["x", "device"],
            },
            "candidates": {"features": ["price", "quality"], "keep": ["d"] * (self.days > 1)},
            "logging": {"policy": {"kind": "softmax", "score": "live"}},
            "policies": {name: {"kind": "greedy", "score": name} for name in ["live", *scores]},
            "baseline": "live",
            "metrics": {"clicks": {}, "revenue": {"reward": "revenue"}},
        }
        if "nested" in self.form:
            config["candidates"]["columns"] = {"item": "candidate"}
        else:
            config["candidates"]["path"] = str(folder / "candidates")
            config["clicks"] = {"path": str(folder / "clicks")}
        path = parent / "ope.yaml"
        path.write_text(yaml.safe_dump(config | sections, sort_keys=False))
        return path

    def segment(self, parent: Path, values: int) -> dict[str, Any]:
        """The config's sections for a segment that a table of users gives."""
        numbers, path = np.arange(self.users), parent / "users.parquet"
        users = {"user": _text("u", numbers), "region": _text("r", numbers % values)}
        pq.write_table(pa.table(users), path)
        return {"users": {"path": str(path), "features": ["region"]}, "segments": ["region"]}

    def _save(self, folder: Path, day: date, seed: int, tables: dict[str, pa.Table]) -> None:
        for name, table in tables.items():
            place = folder / name / (f"date={day}" if self.days > 1 else "")
            place.mkdir(parents=True, exist_ok=True)
            if self.form == "scattered":
                table = table.take(np.random.default_rng(seed).permutation(len(table)))
            if "json" in self.form:
                options = {"orient": "records", "lines": True, "double_precision": 15}
                table.to_pandas().to_json(place / f"{seed}.jsonl", date_format="iso", **options)
            else:
                pq.write_table(table, place / f"{seed}.parquet")

    def _tables(self, day: date, seed: int, n: int, users: int) -> dict[str, pa.Table]:
        rng = np.random.default_rng(seed)
        of_slate = _requests(rng, day, _text(f"req-{seed}-", rng.permutation(n)), users)
        listed, appeal = self._candidates(rng, n)
        live = listed["live"]
        chosen = np.argsort(-(live + rng.gumbel(size=live.shape)), axis=1)[:, : self.slots]

        def of_shown(values: np.ndarray) -> np.ndarray:
            return np.take_along_axis(values, chosen, 1).ravel()

        position = np.tile(np.arange(1, self.slots + 1), n)
        logits = of_shown(appeal) - 2.3 - 0.2 * position
        clicked = rng.random(n * self.slots) < 1 / (1 + np.exp(-logits))
        revenue = clicked * (rng.random(n * self.slots) < 0.2) * of_shown(listed["price"])
        skus, items = _text("sku-", np.arange(CATALOGUE)), listed.pop("item")
        shown = {
            "item": skus.take(of_shown(items)),
            "propensity": Softmax(live).conditionals(Slates(chosen, 0.0 * chosen)).ravel(),
        }
        flat = {name: values.ravel() for name, values in listed.items()}
        if "nested" in self.form:
            flat |= shown | {"click": clicked, "revenue": revenue}
            flat["candidate"] = skus.take(items.ravel())
            offsets = np.arange(n + 1, dtype=np.int32)
            lists = {
                name: pa.ListArray.from_arrays(offsets * (len(values) // n), values)
                for name, values in flat.items()
            }
            return {"impressions": _beside(of_slate, lists)}
        slots = _beside(of_slate.take(np.repeat(np.arange(n), self.slots)), shown)
        clicks = _beside(slots.select(["slate_id", "timestamp", "item"]), {"revenue": revenue})
        keys = of_slate.select(["slate_id", "timestamp"] if self.days > 1 else ["slate_id"])
        keys = keys.take(np.repeat(np.arange(n), self.candidates))
        return {
            "impressions": _beside(slots, {"position": position}),
            "clicks": clicks.filter(clicked),
            "candidates": _beside(keys, {"item": skus.take(items.ravel())} | flat),
        }

    def _candidates(self, rng: np.random.Generator, n: int) -> tuple[dict, np.ndarray]:
        """The logged columns, and the appeal that no column shows. All are (n, candidates)."""
        shape = n, self.candidates
        steps = rng.integers(1, CATALOGUE // self.candidates, shape)
        items = (steps.cumsum(axis=1) + rng.integers(CATALOGUE, size=(n, 1))) % CATALOGUE
        items = rng.permuted(items, axis=1)
        log_price, quality = np.random.default_rng(0).standard_normal((2, CATALOGUE))[:, items]
        appeal = 0.8 * rng.standard_normal(shape) + 0.5 * quality - 0.3 * log_price
        live = 0.5 * appeal + 0.8 * rng.standard_normal(shape)
        columns = {
            "item": items,
            "price": np.round(20 * np.exp(0.6 * log_price), 2),
            "quality": np.round(quality, 2),
            "live": live,
            "a": live + 0.2 * appeal,
            "b": live - 0.2 * appeal,
            "c": live + 0.2 * log_price,
        }
        if self.days > 1:
            columns["d"] = live + 0.2 * quality
        return columns, appeal


def _requests(rng: np.random.Generator, day: date, ids: pa.Array, users: int) -> pa.Table:
    start = int(datetime.combine(day, time(), UTC).timestamp())
    micros = (start + rng.integers(86_400, size=len(ids))) * 10**6
    return pa.table(
        {
            "slate_id": ids,
            "timestamp": pa.array(micros, pa.timestamp("us", "UTC")),
            "user": _text("u", rng.integers(users, size=len(ids))),
            "x": rng.standard_normal(len(ids)),
            "device": pa.array(["ios", "android", "web"]).take(rng.integers(3, size=len(ids))),
        }
    )


def _beside(table: pa.Table, columns: dict) -> pa.Table:
    return pa.table(dict(zip(table.column_names, table.columns, strict=True)) | columns)


def _text(prefix: str, numbers: np.ndarray) -> pa.Array:
    return pc.binary_join_element_wise(prefix, pa.array(numbers).cast(pa.string()), "")
