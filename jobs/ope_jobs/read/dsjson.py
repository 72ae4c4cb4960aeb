"""Vowpal Wabbit's conditional contextual bandit (CCB) events, as rows with lists.

    _outcomes[k]._a[0], _p[0]   the item of slot k, and its conditional propensity
    _label_cost                 `reward` is minus the cost, and `click` is 1 where that is positive
    pdrop                       a weight of 1 / (1 - pdrop)
    _skipLearn                  counted as `skipped_events`, as are lines with no decision
    _slots[k]._inc              the candidates that slot k may hold, in events of up to 52 slots
    no EventId                  each line is its own event
    no Timestamp                every event counts for the day evaluated, and only once in a range

`context`, `segments`, `columns.user` and `columns.arm` are paths inside `c`, such as User.0.age.
`columns.item`, scores and features are paths inside each action; by default an item is its index.
Slates mode is refused, since it logs one reward for the whole slate.
"""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ope_jobs.base.errors import InputError, nearest
from ope_jobs.config.sources import Source
from ope_jobs.read.failures import explained
from ope_jobs.read.formats import BROKEN, FILE, LINE
from ope_jobs.read.identity import content_id
from ope_jobs.read.parts import Part
from ope_jobs.read.select import SKIPPED
from ope_jobs.spark.versions import analysed

BARRED = "barred"
"""A candidate's bit l is set where `_inc` keeps it out of slot l."""
_LIMITED_SLOTS = 52  # the bits that a double holds exactly
_EVENT = (
    "Timestamp string, EventId string, pdrop double, _skipLearn boolean, _ope_broken string, "
    "c struct<_multi: array<string>, _slots: array<struct<_inc: array<int>>>>, "
    "_outcomes array<struct<_label_cost: double, _a: array<int>, _p: array<double>>>"
)


@dataclass(frozen=True)
class Events:
    """A dsjson part, and what its first events show."""

    part: Part
    head: list[dict[str, Any]]

    @classmethod
    def of(cls, part: Part) -> "Events":
        with explained(part.label):
            lines = [row[0] for row in part.frame.select(LINE).take(200)]
        head = [event for event in map(_parsed, lines) if isinstance(event.get("c"), dict)]
        if any("_outcomes" in event and "_label_cost" in event for event in head):
            raise InputError(
                f"{part.label} is in Vowpal Wabbit's slates mode, which logs one reward for the "
                "whole slate. These estimators need a reward for each slot: log in CCB mode."
            )
        if not any("_outcomes" in event for event in head):
            raise InputError(f"{part.label} has no event with `_outcomes`. Give a CCB dsjson log.")
        return cls(part, head)

    @property
    def dated(self) -> bool:
        return any("Timestamp" in event for event in self.head)

    def impressions(self, shared: Sequence[str], item: str | None, undated: datetime) -> Part:
        """A row for each event. `shared` names columns of the event's shared context."""
        frame, outcomes = self._frame, F.col("_outcomes")
        indices = F.transform(outcomes, lambda slot: F.get(slot["_a"], 0))
        rewards = F.transform(outcomes, lambda slot: 0.0 - slot["_label_cost"])
        ids = self._ids(item)
        context = {name: self._shared(name) for name in shared}
        return self._as_part(
            self.part.section,
            self.part.source,
            frame,
            timestamp=F.col("Timestamp") if self.dated else F.lit(undated.isoformat()),
            item=F.transform(indices, lambda index: F.get(ids, index)),
            propensity=F.transform(outcomes, lambda slot: F.get(slot["_p"], 0)),
            reward=rewards,
            click=F.transform(rewards, lambda reward: (reward > 0).cast("double")),
            keep_probability=1.0 - F.coalesce(F.col("pdrop"), F.lit(0.0)),
            **context,
        )

    def candidates(self, source: Source, columns: Sequence[str], item: str | None) -> Part:
        """A row for each event, with its actions."""
        slots = F.col("c._slots")

        def barred(_: Column, index: Column) -> Column:
            bits = F.transform(
                slots,
                lambda slot, at: F.when(~F.array_contains(slot["_inc"], index), F.pow(2.0, at)),
            )
            return F.aggregate(bits, F.lit(0.0), lambda sum, bit: sum + F.coalesce(bit, F.lit(0.0)))

        features = {name: self._of_actions(source.theirs(name)) for name in columns}
        features[BARRED] = F.transform("c._multi", barred)
        frame = self._frame.where(F.col(BROKEN).isNull())
        return self._as_part("candidates", source, frame, item=self._ids(item), **features)

    @cached_property
    def _frame(self) -> DataFrame:
        event = F.from_json(LINE, _EVENT, {"columnNameOfCorruptRecord": BROKEN})
        frame = self.part.frame.select(LINE, FILE, event.alias("e")).select(LINE, FILE, "e.*")
        outcomes, parsed = F.col("_outcomes"), F.col(BROKEN).isNull()
        # Lines with no decision are checkpoints and late observations.
        skipped = parsed & (F.col("_skipLearn") | (outcomes.isNull() & F.col("c").isNull()))
        limited = F.exists("c._slots", lambda slot: slot["_inc"].isNotNull())
        unusable = (
            ~parsed
            | outcomes.isNull()
            | F.exists(outcomes, lambda slot: slot["_label_cost"].isNull())
            | (limited & (F.array_size(outcomes) > _LIMITED_SLOTS))
        )
        named = any("EventId" in event for event in self.head)
        slate_id = F.col("EventId") if named else content_id(F.col(LINE))
        frame = frame.withColumns(
            {
                BROKEN: F.when(skipped, SKIPPED).when(unusable, F.col(LINE)),
                "slate_id": F.when(skipped, F.md5(LINE)).otherwise(slate_id),
            }
        )
        if self.part.source.filter:
            with explained(f"{self.part.label}, with `impressions.filter`,"):
                kept = F.expr(self.part.source.filter) | F.col(BROKEN).isNotNull()
                return analysed(frame.where(kept))
        return frame

    def _as_part(self, section: str, source: Source, frame: DataFrame, /, **lists: Column) -> Part:
        named = (column.alias(name) for name, column in lists.items())
        rows = frame.select("slate_id", *named, FILE, BROKEN)
        unmapped = source.model_copy(update={"columns": {}})
        return replace(self.part, section=section, source=unmapped, frame=rows)

    def _ids(self, item: str | None) -> Column:
        if item:
            return self._of_actions(item)
        return F.transform("c._multi", lambda _, index: index.cast("string"))

    def _shared(self, name: str) -> Column:
        path = self.part.source.theirs(name)
        shared = [{k: v for k, v in event["c"].items() if k != "_multi"} for event in self.head]
        return F.get_json_object(LINE, f"$.c{self._json_path(path, shared, 'shared context')}")

    def _of_actions(self, path: str) -> Column:
        actions = [action for event in self.head for action in event["c"].get("_multi", [])]
        steps = self._json_path(path, actions, "actions")
        return F.transform("c._multi", lambda action: F.get_json_object(action, f"${steps}"))

    def _json_path(self, path: str, examples: list[Any], where: str) -> str:
        known = dict(leaf for example in examples for leaf in _leaves(example))
        dotted = re.sub(r"\[(\d+)\]", r".\1", path)
        if dotted not in known:
            raise InputError(
                f"{self.part.label} has no {path!r} in its {where}. {nearest(dotted, known)}"
            )
        return known[dotted]


def _parsed(line: str) -> dict[str, Any]:
    try:
        event = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return event if isinstance(event, dict) else {}


def _leaves(value: Any, dotted: str = "", steps: str = "") -> Iterator[tuple[str, str]]:
    """Each leaf's dotted path, and the same as Spark writes a JSON path."""
    if isinstance(value, dict):
        for key, child in value.items():
            yield from _leaves(child, f"{dotted}.{key}", f"{steps}['{key}']")
    elif isinstance(value, list):
        for index, child in enumerate(value):
            yield from _leaves(child, f"{dotted}.{index}", f"{steps}[{index}]")
    else:
        yield dotted[1:], steps
