"""The night's impressions, clicks and candidates as typed frames under the stored names."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import chain

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ope_core.diagnostics.findings import Finding
from ope_jobs.base.errors import InputError
from ope_jobs.base.layout import ALL_TRAFFIC, Group, Layout
from ope_jobs.config import Config
from ope_jobs.config.sources import Sql
from ope_jobs.night.extract.by_user import with_slate_ids
from ope_jobs.night.extract.census import FLAG
from ope_jobs.night.extract.health import Join
from ope_jobs.night.extract.layouts import layout_of, names_slots
from ope_jobs.night.extract.lists import list_rows
from ope_jobs.night.extract.notes import filter_findings, notes_on
from ope_jobs.night.extract.sources import near, open_sources
from ope_jobs.night.extract.span import Span
from ope_jobs.night.extract.versions import latest
from ope_jobs.read.columns import find, is_list, lacks, missing
from ope_jobs.read.direct import Split, direct_splits
from ope_jobs.read.dsjson import BARRED
from ope_jobs.read.failures import explained
from ope_jobs.read.identity import content_id
from ope_jobs.read.listing import Days
from ope_jobs.read.parts import Part
from ope_jobs.read.select import Want, select

_OPTIONAL = {
    "marginal_propensity": Want("marginal_propensity", "number", required=False),
    "user": Want("user", "id", required=False, nullable=True),
    "sample_weight": Want("sample_weight", "number", required=False),
    "keep_probability": Want("keep_probability", "number", required=False),
}
_IF_MAPPED = {
    "event_id": Want("event_id", "id", nullable=True),
    "pinned": Want("pinned", "number"),
}
"""A column that merely has one of these names may mean something else."""
_ITEM = Want("item", "id", required=False, nullable=True)
_POSITION = Want("position", "position", required=False, nullable=True)
_NO_ARM = "(none)"


@dataclass
class Tables:
    layout: Layout
    frames: dict[str, DataFrame]
    """By section. `users` and `items` are not joined yet."""
    notes: list[str] = field(default_factory=list)
    dated: bool = True
    removed: DataFrame | None = None
    """The impressions that `filter` took out, where there are clicks that may belong to them."""
    direct: dict[str, list[Split]] = field(default_factory=dict)
    """By section, a quicker way to the same rows as its frame."""
    replaced: dict[str, DataFrame] = field(default_factory=dict)
    """By section, the rows that have a later version."""
    lacking: set[tuple[str, str]] = field(default_factory=set)
    """The section and our name of each column that only some of its files have."""
    findings: list[Finding] = field(default_factory=list)

    def joins(self, span: Span, *links: tuple[str, str, str]) -> list[Join]:
        """Of each side table, and of further `links`: from a section, to another, by a key."""
        sides = ("impressions", "users", "user"), ("candidates", "items", "item")
        frames = {
            section: near(frame, span) if "timestamp" in frame.columns else frame
            for section, frame in self.frames.items()
        }
        return [Join.of(frames, *link) for link in (*links, *sides) if link[1] in frames]

    def clicks(self, config: Config, span: Span) -> DataFrame | None:
        """All tables of outcomes as one, with the index of each row's `source`."""
        frames = []
        for index, (section, source) in enumerate(config.click_sources.items()):
            frame = self.frames[section]
            if section in self.layout.by_user:
                shown = near(self._seen(config), span)
                frame = with_slate_ids(near(frame, span, strays=True), shown, source)
            frames.append(frame.drop("user").withColumn("source", F.lit(index)))
        return _union(frames) if frames else None

    def _seen(self, config: Config) -> DataFrame:
        """What users were shown. SQL in `columns` may fail on the rows that `filter` took out."""
        names = ["slate_id", "timestamp", "user", "item"]
        computed = any(isinstance(config.impressions.columns.get(name), Sql) for name in names)
        frames = [self.frames["impressions"], None if computed else self.removed]
        return _union([frame.select(*names) for frame in frames if frame is not None])


def open_tables(
    spark: SparkSession, config: Config, span: Span, days: Days, shortcuts: bool = False
) -> Tables:
    """Open every source and check its columns. Of Parquet, as a rule only the footers are read.

    With `shortcuts`, whatever reads the tables may raise ShortcutError.
    """
    parts, dated = open_sources(spark, config, span, days)
    layout = layout_of(config, parts)
    frames, replaced = {}, {}
    for section, found in parts.items():
        typed = partial(_TYPED[section.partition(".")[0]], config=config, layout=layout)
        frames[section] = _union([typed(part) for part in found])
        if FLAG in frames[section].columns:
            frames[section] = _with_blank_flags(frames[section], found)
        if config.is_versioned(section):
            filtered = [typed(_filtered_out(part, config)) for part in found if part.removed]
            place = ["slate_id", "position"] if section == "impressions" else ["slate_id"]
            frames[section], replaced[section] = latest(frames[section], filtered, place)
    if "lists" in frames:
        both = [frames.pop(section) for section in ("candidates", "lists") if section in frames]
        frames["candidates"] = _union(both)
    notes = notes_on(parts, config, layout.by_user, dated)
    removed = [
        _filtered_slots(p, config, layout)
        for p in parts["impressions"]
        if p.removed and config.clicks
    ]
    return Tables(
        layout,
        frames,
        notes,
        dated,
        removed=_union(removed) if removed else None,
        direct=_direct(parts, config, layout) if shortcuts else {},
        replaced=replaced,
        findings=list({found.name: found for found in filter_findings(parts)}.values()),
        lacking=set(_lacking(parts, config, layout)),
    )


def _lacking(
    parts: dict[str, list[Part]], config: Config, layout: Layout
) -> Iterator[tuple[str, str]]:
    """The columns that only some files have. Those of two arms' paths need not agree."""
    for section in ("impressions", *config.click_sources):
        if section == "impressions":
            wants = _impression_wants(parts[section][0], config, layout)
            names = {want.ours for want in wants.values()}
        else:
            names = {"click", *layout.click_rewards, *_if_mapped(parts[section][0], config)}
        for arm in {part.arm for part in parts[section]}:
            own = [part for part in parts[section] if part.arm == arm]
            for name in names if len(own) > 1 else ():
                if len({lacks(part, name) for part in own}) > 1:
                    yield section, name


def _with_blank_flags(clicks: DataFrame, parts: list[Part]) -> DataFrame:
    """A blank `click` is 0, unless the column is only ever used to mark rows with a 0."""
    wants = {"click": Want("click", "number"), "item": _ITEM, "position": _POSITION}
    flags = [select(part, wants).select("click") for part in parts if not lacks(part, "click")]

    def any_row(condition: str) -> bool:
        rows = (own.where(f"not isnan(click) and {condition}") for own in flags)
        with explained(parts[0].label):
            return not all(own.isEmpty() for own in rows)

    blank = not any_row("click != 0") and any_row("click = 0")
    return clicks.withColumn("click", F.coalesce("click", F.lit(float(blank))))


def _direct(parts: dict[str, list[Part]], config: Config, layout: Layout) -> dict[str, list[Split]]:
    """The two large tables, where Arrow can read all of their parts."""
    found = {}
    log = parts["impressions"]
    if not (layout.slot_level or any(part.arm and find(part, "arm") for part in log)):
        found["impressions"] = [direct_splits(p, _impression_wants(p, config, layout)) for p in log]
    if layout.candidates == "listed" and not config.lists:
        wants = _candidate_wants(config, layout)
        found["candidates"] = [direct_splits(part, wants) for part in parts["candidates"]]
    return {section: list(chain(*own)) for section, own in found.items() if all(own)}


def _union(frames: list[DataFrame]) -> DataFrame:
    return reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), frames)


def _filtered_out(part: Part, config: Config) -> Part:
    """In one table of all events, the filter also takes out the rows of other sections."""
    assert part.removed is not None
    rows, place = part.removed, (part.source.path, part.source.table)
    for section, other in {"impressions": config.impressions, **config.click_sources}.items():
        if section != part.section and (other.path, other.table) == place:
            rows = rows.where(~F.expr(other.filter or "true").eqNullSafe(True))
    return replace(part, frame=rows)


def _filtered_slots(part: Part, config: Config, layout: Layout) -> DataFrame:
    frame = _impressions(_filtered_out(part, config), config, layout)
    frame = frame.where(F.col("item").isNotNull() & F.col("position").isNotNull())
    return frame.select("slate_id", "timestamp", "user", "item")


def _wants(layout: Layout, group: Group, names: Iterable[str], config: Config) -> dict[str, Want]:
    def want(name: str) -> Want:
        if layout.is_categorical(group, name):
            return Want(name, "text")
        if group == "reward":
            return Want(name, "amount")
        return Want(name, "score" if group == "candidate" and name in config.scores else "number")

    return {layout.stored(group, name): want(name) for name in names}


def _if_mapped(part: Part, config: Config) -> dict[str, Want]:
    """The columns that count only where `columns` maps them."""
    wants = {name: want for name, want in _IF_MAPPED.items() if name in part.source.columns}
    if config.is_versioned(part.section):
        wants["version"] = Want("version", "version", nullable=True)
    return wants


def _impression_wants(part: Part, config: Config, layout: Layout) -> dict[str, Want]:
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
        "arm": Want(
            "arm",
            "text",
            required=bool(config.logging.arm) and part.arm is None,
            default=part.arm or (_NO_ARM if find(part, "arm") else ALL_TRAFFIC),
        ),
        **_OPTIONAL,
        **_if_mapped(part, config),
    }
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
    return wants


def _impressions(part: Part, config: Config, layout: Layout) -> DataFrame:
    wants = _impression_wants(part, config, layout)
    frame = select(part, wants, origin=True)
    if part.arm:
        frame = frame.withColumn("arm", F.lit(part.arm))
    if layout.slot_level:
        # Only these columns, so that asking for another one leaves each row in its bucket.
        row = map(F.col, ("timestamp", "position", "item", "propensity", "arm"))
        key = content_id(*row, ties=frame.columns)
        if "event_id" in wants:
            named = F.concat("event_id", F.lit("@"), F.col("position").cast("string"))
            key = F.coalesce(named, key)
        frame = frame.withColumn("slate_id", key)
    return frame


def _clicks(part: Part, config: Config, layout: Layout) -> DataFrame:
    if not (names_slots(part) or any(find(part, name) for name in config.slate_rewards)):
        raise InputError(
            f"{missing(part, 'item')} A click needs an `item` or a `position`. For an outcome of "
            "the whole slate, give its metric `level: slate`."
        )
    ids = ["slate_id", "item", "user"] if part.section in layout.by_user else ["slate_id", "item"]
    wants = {
        **{name: Want(name, "id", required=False, nullable=True) for name in ids},
        "timestamp": Want("timestamp", "time"),
        "position": _POSITION,
        "click": Want("click", "number", required=False),
        **_if_mapped(part, config),
    }
    for name in layout.click_rewards:
        if name != "click":
            wants[layout.stored("reward", name)] = Want(name, "amount", required=False)
    frame = select(part, wants, origin=True)
    flag = F.nanvl("click", F.lit(None).cast("double"))
    frame = frame.withColumns({FLAG: flag, "click": F.lit(1.0) if lacks(part, "click") else flag})
    if not config.slate_rewards:
        return frame
    lead = find(part, "item") or find(part, "position")
    frame = frame.withColumn("listed", F.lit(bool(lead and is_list(part, lead))))
    return frame if lead else frame.withColumn("click", F.lit(0.0))


def _candidates(part: Part, config: Config, layout: Layout) -> DataFrame:
    return select(part, _candidate_wants(config, layout))


def _candidate_wants(config: Config, layout: Layout) -> dict[str, Want]:
    wants = {
        "item": Want("item", "id"),
        **_wants(layout, "candidate", config.own_candidate_columns, config),
    }
    if layout.candidates == "listed":
        wants["slate_id"] = Want("slate_id", "id")
        wants["timestamp"] = Want("timestamp", "time", required=False, nullable=True)
    if layout.has_limits:
        wants[BARRED] = Want(BARRED, "number")
    return wants


def _items(part: Part, config: Config, layout: Layout) -> DataFrame:
    wants = _wants(layout, "candidate", config.item_features, config)
    return select(part, {"item": Want("item", "id"), **wants})


def _users(part: Part, config: Config, layout: Layout) -> DataFrame:
    features = config.user_features
    segments = [name for name in config.segments if name in features]
    wants = _wants(layout, "context", features, config)
    wants |= _wants(layout, "segment", segments, config)
    return select(part, {"user": Want("user", "id"), **wants})


_TYPED = {
    "impressions": _impressions,
    "clicks": _clicks,
    "candidates": _candidates,
    "lists": list_rows,
    "items": _items,
    "users": _users,
}
