"""Logs of any size for the benchmarks of a night, from a declared softmax logger."""

from dataclasses import astuple, dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import yaml

from ope_core import Slates, Softmax

DAY = "2026-03-02"
CATALOGUE = 100_000
FILES = 32
SCORES = ("live", "a", "b", "c")


@dataclass(frozen=True)
class Log:
    slates: int
    candidates: int = 50
    slots: int = 10
    form: Literal["tidy", "scattered", "nested", "json", "nested-json"] = "tidy"
    """Parquet with a row for each slot and candidate, where a slate's rows lie together or
    anywhere in their file; Parquet with a row for each slate; or tidy or nested JSON lines."""
    bot_rows: int = 0
    """Adds one user with that many slots, and one slate id with as many again."""

    def write(self, parent: Path) -> Path:
        folder = parent / "-".join(map(str, astuple(self)))
        if (folder / "complete").exists():
            return folder
        files = max(1, min(self.slates * self.candidates // 500_000, FILES))
        for index in range(files):
            size = self.slates // files + (index < self.slates % files)
            self._write(folder, index, self._tables(index, size, users=max(self.slates // 4, 1)))
        if self.bot_rows:
            tables = self._tables(files, self.bot_rows // self.slots, users=1)
            self._write(folder, files, tables)
            shown = tables["impressions"]
            stuck = shown.set_column(0, "slate_id", pa.repeat("stuck", len(shown)))
            self._write(folder, files + 1, {"impressions": stuck})
        (folder / "complete").touch()
        return folder

    def config(self, parent: Path, policies: int = 3, regions: int = 0, **spark: object) -> Path:
        """`regions` adds a segment with that many values."""
        folder = self.write(parent)
        config: dict = {
            "name": "bench",
            "impressions": {
                "path": "impressions",
                "propensity": "conditional",
                "context": ["x", "device"],
            },
            "spark": spark,
            "clicks": {"path": "clicks"},
            "candidates": {"path": "candidates"},
            "logging": {"policy": {"kind": "softmax", "score": "live"}},
            "policies": {
                f"p{n}": {"kind": "softmax", "score": "abc"[n % 3], "temperature": 1 + n // 3 / 50}
                for n in range(policies)
            },
        }
        if "nested" in self.form:
            del config["clicks"]
            config["candidates"] = {"columns": {"item": "candidate"}}
        if regions:
            users = pq.read_table(folder / "impressions", columns=["user"])["user"].unique()
            region = _text("r", np.arange(len(users)) % regions)
            pq.write_table(pa.table({"user": users, "region": region}), folder / "users.parquet")
            config |= {"users": {"path": "users.parquet", "features": ["region"]}}
            config |= {"segments": ["region"]}
        path = folder / f"{policies}-policies-{regions}-regions.yaml"
        path.write_text(yaml.safe_dump(config))
        return path

    def _write(self, folder: Path, index: int, tables: dict[str, pa.Table]) -> None:
        for name, table in tables.items():
            (folder / name).mkdir(parents=True, exist_ok=True)
            if self.form == "scattered":
                table = table.take(np.random.default_rng(index).permutation(len(table)))
            if "json" in self.form:
                options = {"orient": "records", "lines": True, "double_precision": 15}
                path = folder / name / f"{index}.jsonl"
                table.to_pandas().to_json(path, date_format="iso", **options)
            else:
                pq.write_table(table, folder / name / f"{index}.parquet")

    def _tables(self, index: int, n: int, users: int) -> dict[str, pa.Table]:
        rng, width, slots = np.random.default_rng(index), self.candidates, self.slots
        ids, skus = _text(f"req-{index}-", rng.permutation(n)), _text("sku-", np.arange(CATALOGUE))
        steps = rng.integers(1, CATALOGUE // width, (n, width))
        items = rng.permuted(
            (steps.cumsum(axis=1) + rng.integers(CATALOGUE, size=(n, 1))) % CATALOGUE, axis=1
        )
        appeal = rng.standard_normal((n, width))
        live = 0.5 * appeal + 0.8 * rng.standard_normal((n, width))
        scores = [live, live + 0.2 * appeal, live - 0.2 * appeal, 0.8 * live]
        chosen = np.argsort(-(live + rng.gumbel(size=live.shape)), axis=1)[:, :slots]
        propensities = Softmax(live).conditionals(Slates(chosen, np.zeros(chosen.shape)))
        logits = np.take_along_axis(appeal, chosen, 1) - 2.5 - 0.2 * np.arange(slots)
        start = int(datetime.fromisoformat(DAY).replace(tzinfo=UTC).timestamp())
        times = (start + rng.integers(86_400, size=n)) * 10**6
        of_slate = pa.table(
            {
                "slate_id": ids,
                "timestamp": pa.array(times, pa.timestamp("us", "UTC")),
                "user": _text("u", rng.integers(users, size=n)),
                "x": rng.standard_normal(n),
                "device": pa.array(["ios", "android", "web"]).take(rng.integers(3, size=n)),
            }
        )
        clicked = rng.random(n * slots) < 1 / (1 + np.exp(-logits.ravel()))
        shown = {"item": skus.take(np.take_along_axis(items, chosen, 1).ravel())}
        shown |= {"propensity": propensities.ravel()}
        listed = {name: values.ravel() for name, values in zip(SCORES, scores, strict=True)}
        if "nested" in self.form:
            flat = shown | listed | {"click": clicked, "candidate": skus.take(items.ravel())}
            offsets = np.arange(n + 1, dtype=np.int32)
            lists = {
                name: pa.ListArray.from_arrays(offsets * (len(values) // n), values)
                for name, values in flat.items()
            }
            return {"impressions": _beside(of_slate, lists)}
        shown |= {"position": np.tile(np.arange(1, slots + 1), n)}
        impressions = _beside(of_slate.take(np.repeat(np.arange(n), slots)), shown)
        keys = {"slate_id": ids.take(np.repeat(np.arange(n), width))}
        return {
            "impressions": impressions,
            "clicks": impressions.select(["slate_id", "timestamp", "item"]).filter(clicked),
            "candidates": pa.table(keys | {"item": skus.take(items.ravel())} | listed),
        }


def _beside(table: pa.Table, columns: dict) -> pa.Table:
    return pa.table(dict(zip(table.column_names, table.columns, strict=True)) | columns)


def _text(prefix: str, numbers: np.ndarray) -> pa.Array:
    return pc.binary_join_element_wise(prefix, pa.array(numbers).cast(pa.string()), "")
