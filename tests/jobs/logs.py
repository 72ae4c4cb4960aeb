"""Small logs for the tests of the steps."""

from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import yaml

from ope_jobs.base.documents import as_json
from ope_jobs.base.layout import Layout
from ope_jobs.config import load_config
from ope_jobs.results.document import range_result
from ope_jobs.results.history import History
from ope_jobs.store.batch import unpacked

DAY = date(2026, 3, 2)
NOON = pd.Timestamp("2026-03-02 12:00", tz="UTC")


def base_log():
    """Two of A, B and C, uniformly. With the target's masses 0.6, 0.2, 0.2, RIPS is 1.35."""
    return pd.DataFrame(
        {
            "slate_id": ["s1", "s1", "s2", "s2"],
            "timestamp": NOON,
            "position": [1, 2, 1, 2],
            "item": ["A", "B", "B", "A"],
            "propensity": [1 / 3, 1 / 2, 1 / 3, 1 / 2],
            "click": [1, 0, 0, 1],
        }
    )


def catalogue():
    return pd.DataFrame({"item": ["A", "B", "C"], "score": np.log([0.6, 0.2, 0.2])})


def softmax_log(n, seed=0, start=NOON, width=5, slots=3, served_at=1.0):
    """Impressions and candidates of a logger that declares temperature 1, drawn by a plain loop."""
    rng = np.random.default_rng(seed)
    shown, listed = [], []
    for index in range(n):
        slate, x = f"r{seed}-{index}", round(rng.normal(), 3)
        items = [f"i{number:02}" for number in rng.choice(20, width, replace=False)]
        live = rng.normal(size=width)
        new = 0.6 * live + 0.5 * rng.normal(size=width)
        listed += zip([slate] * width, items, live, new, rng.uniform(1, 9, width), strict=True)
        left = list(range(width))
        head = {"slate_id": slate, "timestamp": start + pd.Timedelta(seconds=index % 3600), "x": x}
        head |= {"user": f"u{rng.integers(n)}", "device": str(rng.choice(["ios", "web"]))}
        for position in range(1, rng.integers(1, slots + 1) + 1):
            declared, real = (np.exp(live[left] / t) for t in (1.0, served_at))
            at = rng.choice(len(left), p=real / real.sum())
            item = left.pop(at)
            click = int(rng.random() < 1 / (1 + np.exp(1 - new[item])))
            slot = {"position": position, "item": items[item], "click": click}
            shown.append(head | slot | {"propensity": declared[at] / declared.sum()})
    columns = ["slate_id", "item", "live", "new", "price"]
    return pd.DataFrame(shown), pd.DataFrame(listed, columns=columns)


def looped_rips(shown, listed, chance):
    """RIPS by a plain loop. `chance(the candidates left, item)` is the target's probability."""
    pools = dict(list(listed.groupby("slate_id")))
    total = 0.0
    for slate, slots in shown.sort_values("position").groupby("slate_id"):
        left, weight = pools[slate].set_index("item"), 1.0
        for slot in slots.itertuples():
            weight *= chance(left, slot.item) / slot.propensity
            total += weight * slot.click
            left = left.drop(slot.item)
    return total / shown["slate_id"].nunique()


def softmax_of(score, temperature=1.0):
    def chance(left, item):
        masses = np.exp(score(left) / temperature)
        return masses[item] / masses.sum()

    return chance


def write(folder, impressions=None, candidates=None, tables=(), **sections):
    """Parquet files and a config for them. `sections` are merged into the config's own."""
    folder.mkdir(parents=True, exist_ok=True)
    config = {
        "name": "test",
        "impressions": {"propensity": "conditional"},
        "policies": sections.pop("policies", {"new": {"kind": "softmax", "score": "score"}}),
    }
    frames = {
        "impressions": base_log() if impressions is None else impressions,
        "candidates": catalogue() if candidates is None else candidates,
        **dict(tables),
    }
    for name, frame in frames.items():
        frame.to_parquet(folder / f"{name}.parquet", index=False)
        config.setdefault(name, {})["path"] = f"{name}.parquet"
    return configure(folder, config, **sections)


def configure(folder, config=None, **sections):
    """Write the folder's config again with some sections changed. `log` is `impressions`."""
    path = folder / "ope.yaml"
    config = config or yaml.safe_load(path.read_text())
    for key, value in sections.items():
        name = {"log": "impressions", "pool": "candidates"}.get(key, key)
        merge = isinstance(value, dict) and name not in ("policies", "q_model")
        config[name] = (config.get(name) or {}) | value if merge else value
    path.write_text(yaml.safe_dump(config, sort_keys=False))
    return path


def write_softmax(folder, shown, listed, **sections):
    defaults = {
        "log": {"context": ["x", "device"]},
        "pool": {"features": ["price"]},
        "logging": {"policy": {"kind": "softmax", "score": "live"}},
        "policies": {"new": {"kind": "softmax", "score": "new"}},
    }
    return write(folder, shown, listed, **(defaults | sections))


def extracted(path, day=DAY):
    """The counts, and the stored slates by id."""
    from ope_jobs.night.extract.step import extract

    output = extract(load_config(path), day)
    stored = pq.read_table(f"{output.folder.path}/slates").combine_chunks().to_batches()[0]
    layout = Layout(**output.info["layout"])
    kinds = {"candidate_items": pa.string(), "candidate_ids": pa.int64()} | {
        own: pa.string()
        for own, name in layout.names("candidate").items()
        if layout.is_categorical("candidate", name)
    }
    columns = {n: unpacked(stored, n, kinds.get(n, pa.float64())) for n in stored.schema.names}
    slates = pa.table(columns).to_pandas().set_index("slate_id").sort_index()
    return output.info["summary"]["counts"], slates[slates["outcome"] != "elsewhere"]


def stored_result(path, first, last):
    """What `ope run --json` prints for stored nights."""
    return as_json(range_result(History(load_config(path)), first, last))


def doubts(path, day=DAY):
    """By name, the gate's failed findings on the clicks, the rewards and a misread log."""
    from ope_jobs.night.extract.step import extract
    from ope_jobs.night.slates import StoredSlates
    from ope_jobs.night.validate.rows import row_findings

    config = load_config(path)
    findings = row_findings(StoredSlates(config, extract(config, day)), unlogged=0)
    return {finding.name: finding for finding in findings if not finding.passed}


def lists(slates, *columns):
    return [[list(cell) for cell in slates[column]] for column in columns]


def row(result, table, **where):
    (found,) = [r for r in result[table] if where.items() <= r.items()]
    return found


def value(result, estimator="rips", policy="new", metric="clicks"):
    return row(result, "estimates", policy=policy, metric=metric, estimator=estimator)["value"]
