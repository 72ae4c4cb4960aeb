"""The night's impressions, clicks and candidates as typed frames under the stored names."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import reduce

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from ope_jobs.base.errors import InputError
from ope_jobs.base.layout import ALL_TRAFFIC, Group, Layout
from ope_jobs.config import Config
from ope_jobs.night.extract.sources import open_sources
from ope_jobs.night.extract.span import Span
from ope_jobs.read.columns import find, missing
from ope_jobs.read.dsjson import BARRED
from ope_jobs.read.identity import content_id
from ope_jobs.read.listing import Days
from ope_jobs.read.parts import Part
from ope_jobs.read.select import Want, categories, sample, select
from ope_jobs.read.values import HAS_OFFSET

_OPTIONAL = {
    "marginal_propensity": Want("marginal_propensity", "number", required=False),
    "arm": Want("arm", "text", required=False),
    "user": Want("user", "id", required=False, nullable=True),
    "sample_weight": Want("sample_weight", "number", required=False),
    "keep_probability": Want("keep_probability", "number", required=False),
}
_NO_ARM = "(none)"


@dataclass
class Tables:
    layout: Layout
    frames: dict[str, DataFrame]
    """By section. `users` and `items` are not joined yet."""
    notes: list[str] = field(default_factory=list)
    dated: bool = True


def open_tables(spark: SparkSession, config: Config, span: Span, days: Days) -> Tables:
    """Open every source and check its columns. Only headers and a few rows are read."""
    parts, dated = open_sources(spark, config, span, days)
    layout = _layout(config, parts)
    frames = {
        section: reduce(DataFrame.unionByName, (_TYPED[section](p, config, layout) for p in found))
        for section, found in parts.items()
    }
    notes = [note for found in parts.values() for part in found for note in part.notes]
    for section in parts.keys() & {"impressions", "clicks"}:
        notes += _naive_times(parts[section][0], config)
    if not dated:
        notes.append("The events have no Timestamp, so all of them count for the day evaluated.")
    return Tables(layout, frames, sorted(set(notes)), dated)


def _layout(config: Config, parts: dict[str, list[Part]]) -> Layout:
    log, clicks = parts["impressions"][0], parts.get("clicks", [None])[0]
    candidates = parts.get("candidates", [None])[0]
    slot_level = find(log, "slate_id") is None
    if slot_level and (clicks or config.impressions.kind not in ("marginal", "recomputed")):
        raise InputError(
            f"{missing(log, 'slate_id')} A log without it is slot-level, which needs "
            "`propensity: marginal` and its rewards in the same rows."
        )
    listed = candidates is not None and find(candidates, "slate_id") is not None
    if candidates and listed and slot_level:
        raise InputError(f"{missing(log, 'slate_id')} The candidates are listed by it.")
    of_users = config.user_features
    context = categories(log, [name for name in config.context if name not in of_users])
    context += categories(parts["users"][0], of_users) if of_users else []
    features = []
    for section, names in (
        ("candidates", config.own_candidate_columns),
        ("items", config.item_features),
    ):
        if section in parts:
            unsure = [name for name in names if name not in config.scores]
            features += categories(parts[section][0], unsure)
    return Layout(
        columns=config.stored_columns,
        categorical={"context": context, "candidate": features},
        click_rewards=[name for name in config.rewards if _from_clicks(name, log, clicks)],
        candidates="listed" if listed else "catalogue" if candidates else "shown",
        slot_level=slot_level,
        has_marginals=all(find(part, "marginal_propensity") for part in parts["impressions"]),
        has_limits=candidates is not None and candidates.dialect.format == "dsjson",
    )


def _from_clicks(reward: str, log: Part, clicks: Part | None) -> bool:
    if clicks and (reward == "click" or find(clicks, reward)):
        return True
    if find(log, reward):
        return False
    if clicks:
        raise InputError(f"{missing(clicks, reward)} The impressions do not hold it either.")
    raise InputError(f"{missing(log, reward)} If rewards are logged apart, add `clicks`.")


def _wants(layout: Layout, group: Group, names: Iterable[str], config: Config) -> dict[str, Want]:
    def want(name: str) -> Want:
        if layout.is_categorical(group, name):
            return Want(name, "text")
        return Want(name, "score" if group == "candidate" and name in config.scores else "number")

    return {layout.stored(group, name): want(name) for name in names}


def _impressions(part: Part, config: Config, layout: Layout) -> DataFrame:
    of_users = config.user_features
    logged = part.arm is None or config.logging.covers(part.arm)
    wants = {
        "slate_id": Want("slate_id", "id", required=not layout.slot_level),
        "timestamp": Want("timestamp", "time"),
        "position": Want("position", "position"),
        "item": Want("item", "id"),
        "propensity": Want(
            "propensity", "score", required=logged and config.impressions.kind != "recomputed"
        ),
        **_OPTIONAL,
    }
    if config.logging.arm and part.arm is None:
        wants["arm"] = Want("arm", "text")
    if config.users:
        wants["user"] = Want("user", "id", nullable=True)
    elsewhere: dict[Group, list[str]] = {
        "reward": layout.click_rewards,
        "slot": [],
        "context": of_users,
        "segment": of_users,
    }
    for group, others in elsewhere.items():
        own = [name for name in layout.columns[group] if name not in others]
        wants |= _wants(layout, group, own, config)
    frame = select(part, wants)
    unnamed = _NO_ARM if find(part, "arm") else ALL_TRAFFIC
    arm = F.lit(part.arm) if part.arm else F.coalesce("arm", F.lit(unnamed))
    frame = frame.withColumn("arm", arm)
    if layout.slot_level:
        # Only these columns, so that asking for another one leaves each row in its bucket.
        row = map(F.col, ("timestamp", "position", "item", "propensity", "arm"))
        frame = frame.withColumn("slate_id", content_id(*row, ties=frame.columns))
    return frame


def _clicks(part: Part, config: Config, layout: Layout) -> DataFrame:
    if not (find(part, "item") or find(part, "position")):
        raise InputError(f"{missing(part, 'item')} A click needs an `item` or a `position`.")
    wants = {
        "slate_id": Want("slate_id", "id", nullable=True),
        "timestamp": Want("timestamp", "time"),
        "item": Want("item", "id", required=False, nullable=True),
        "position": Want("position", "position", required=False, nullable=True),
        "click": Want("click", "number", required=False),
    }
    rewards = [name for name in layout.click_rewards if name != "click"]
    return select(part, wants | _wants(layout, "reward", rewards, config))


def _candidates(part: Part, config: Config, layout: Layout) -> DataFrame:
    wants = {
        "item": Want("item", "id"),
        **_wants(layout, "candidate", config.own_candidate_columns, config),
    }
    if layout.candidates == "listed":
        wants["slate_id"] = Want("slate_id", "id")
        wants["timestamp"] = Want("timestamp", "time", required=False, nullable=True)
    if layout.has_limits:
        wants[BARRED] = Want(BARRED, "number")
    return select(part, wants)


def _items(part: Part, config: Config, layout: Layout) -> DataFrame:
    wants = _wants(layout, "candidate", config.item_features, config)
    return select(part, {"item": Want("item", "id"), **wants})


def _users(part: Part, config: Config, layout: Layout) -> DataFrame:
    features = config.user_features
    segments = [name for name in config.segments if name in features]
    wants = _wants(layout, "context", features, config)
    wants |= _wants(layout, "segment", segments, config)
    return select(part, {"user": Want("user", "id"), **wants})


def _naive_times(part: Part, config: Config) -> list[str]:
    found = find(part, "timestamp")
    if found is None or config.timezone == "UTC" or part.source.time_zone:
        return []
    naive = isinstance(found.kind, T.TimestampNTZType | T.DateType)
    if isinstance(found.kind, T.StringType):
        cells = sample(part, [found])[0]
        naive = any(":" in cell and not re.search(HAS_OFFSET, cell) for cell in cells)
    advice = f"Set `{part.section}.time_zone` to confirm or correct that."
    return [f"{part.label} has times with no offset, which were read as UTC. {advice}"] * naive


_TYPED = {
    "impressions": _impressions,
    "clicks": _clicks,
    "candidates": _candidates,
    "items": _items,
    "users": _users,
}
