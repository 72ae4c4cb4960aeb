"""The whole config of one surface, and the columns that it asks of each table."""

from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, model_validator

from ope_jobs.base import limits
from ope_jobs.base.days import day_bounds
from ope_jobs.base.errors import nearest
from ope_jobs.base.layout import Group
from ope_jobs.config.base import Keyword, Name, Names, Section, Timezone
from ope_jobs.config.operations import Schedule, StoreSettings
from ope_jobs.config.policies import Logging, PolicySpec
from ope_jobs.config.reporting import Review, Tracking
from ope_jobs.config.settings import Gate, MetricSpec, Regressor, Spark, check_ratios
from ope_jobs.config.sources import Candidates, Clicks, Impressions, SideTable, Source


def _unique(names: Iterable[str | None]) -> list[str]:
    return list(dict.fromkeys(name for name in names if name))


class Config(Section):
    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9](\.?[A-Za-z0-9_-])*$", max_length=100)]
    """Names the MLflow experiment, the DAGs and the store's folder. Letters, digits, `_`, `-` and
    single dots."""
    timezone: Timezone = "UTC"
    """A slate belongs to the local day of its first impression."""
    impressions: Impressions
    """The slots that were shown."""
    clicks: Clicks | Annotated[list[Clicks], Field(min_length=1)] | None = None
    """One table of outcomes, or a list of them."""
    candidates: Candidates | None = None
    """The items that each slate was chosen from."""
    lists: Source | None = None
    """Each ranker's final list for each slate: `slate_id`, `ranker` and `item`, as a list or with a
    row for each `position`."""
    items: SideTable | None = None
    """Item features, joined to the candidates by `item`."""
    users: SideTable | None = None
    """User features, joined to the impressions by `user` and added to the context."""
    logging: Logging = Logging()
    """What made the log."""
    policies: Annotated[dict[Name, PolicySpec], Field(min_length=1)]
    """The policies to evaluate, by name."""
    baseline: Name | None = None
    """One of `policies`, to measure lifts against. Default: the logged traffic."""
    accept: Annotated[Literal["weights", "exposure", "model"], Keyword] = "exposure"
    """The weakest evidence on which a verdict may rest."""
    position_bias: Annotated[list[Annotated[float, Field(gt=0)]], Field(min_length=1)] | None = None
    """How much each position is looked at. Default: estimated from the log."""
    metrics: Annotated[
        dict[Name, MetricSpec],
        Field(min_length=1, max_length=limits.METRICS),
        AfterValidator(check_ratios),
    ] = {"clicks": MetricSpec()}
    """By name; the first decides. Default: clicks."""
    segments: Names = []
    """Columns of the impressions or the users by which results are also given."""
    q_model: Annotated[Literal["default", "paper", "zero"], Keyword] | Regressor = "default"
    """The reward model of `cdr`, `dr` and `dm`: `default`, `paper`, `zero` or a regressor."""
    gate: Gate = Gate()
    """Thresholds, and your own expectations."""
    spark: Spark = Spark()
    """Where Spark runs."""
    store: StoreSettings = StoreSettings()
    """Where nights are kept."""
    schedule: Schedule = Schedule()
    """When Airflow runs them."""
    review: Review = Review()
    """How nights are judged together."""
    mlflow: Tracking = Tracking()
    """How they are tracked."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        count = sum(len(spec.temperature) * len(spec.epsilon) for spec in self.policies.values())
        if count > limits.POLICIES:
            raise ValueError(f"{count} policies are past the limit of {limits.POLICIES}.")
        if len(self.targets) < count:
            raise ValueError("two policies have the same name once grids are expanded.")
        if self.baseline and self.baseline not in self.policies.keys() & self.targets.keys():
            single = [name for name in self.policies if name in self.targets]
            raise ValueError(
                "`baseline` must name one of `policies` that is no grid. "
                + nearest(self.baseline, single)
            )
        if self.spark.remote and self.schedule.spark_submit:
            raise ValueError("`spark.remote` and `schedule.spark_submit` exclude each other.")
        if self.impressions.kind == "recomputed" and not self.logging.specs:
            raise ValueError("`propensity: recomputed` needs `logging.policy`.")
        if self.logging.split and self.impressions.kind != "recomputed":
            raise ValueError(
                "`logging.split` needs `propensity: recomputed`, as what an arm logs leaves out "
                "the chance of the arm."
            )
        if not self.lists and any(spec.kind == "list" for spec in self.specs):
            raise ValueError("kind list needs `lists: {path: ...}`, a table of each ranker's list.")
        if self.has_only_lists and self.own_candidate_columns:
            raise ValueError(
                f"`lists` has no column {self.own_candidate_columns[0]!r}. Give it in "
                "`candidates`, or among the features of `items`."
            )
        if not self.has_candidates and any(spec.kind != "logged" for spec in self.specs):
            raise ValueError(
                "`candidates` is required: the policies choose among them. Add "
                "`candidates: {path: ...}`, a table of what each slate was chosen from."
            )
        inline = self.candidates and not (self.candidates.path or self.candidates.table)
        unnamed = self.candidates and "item" not in self.candidates.columns
        if inline and unnamed and not self.impressions.is_dsjson:
            raise ValueError("`candidates` needs a `path`, or `columns.item` to name a list.")
        if self.items and not (self.candidates or self.lists):
            raise ValueError("`items` adds features to the candidates, so give `candidates` too.")
        pinned = self.impressions.pinned or "pinned" in self.impressions.columns
        if pinned and any(spec.repeats for spec in self.specs):
            raise ValueError("`impressions.pinned` is only for policies without `repeats`.")
        firsts = {source.first_position for source in self.click_sources.values()}
        if "any" in firsts and self.impressions.first_position != "any":
            raise ValueError("`clicks.first_position` can be `any` only where the impressions' is.")
        if self.impressions.is_dsjson and (self.clicks or self.users):
            raise ValueError("dsjson holds its rewards and context. Remove `clicks` and `users`.")
        return self

    @model_validator(mode="after")
    def _mapped_names_are_used(self) -> Self:
        """A slip such as `usr: member_id` would otherwise drop the user without a word."""
        slots = ["slate_id", "timestamp", "position", "item"]
        optional = ["marginal_propensity", "arm", "user", "sample_weight", "keep_probability"]
        optional += ["event_id", "pinned"]
        of_log = [*self.context, *self.segments, *self.rewards, *self.slot_columns]
        names = {
            "impressions": [*slots, "propensity", *optional, "click", *of_log],
            "clicks": [*slots, "click", "user", "event_id", *self.rewards],
            "candidates": ["slate_id", "timestamp", "item", *self.candidate_columns],
            "lists": [*slots, "ranker"],
            "items": ["item", *self.item_features],
            "users": ["user", *self.user_features],
        }
        for section, source in self.sources.items():
            known = names[section.partition(".")[0]] + ["version"] * self.is_versioned(section)
            if "version" in source.columns and "version" not in known:
                raise ValueError(f"{section}.columns.version needs an `event_id` beside it.")
            for ours in source.columns:
                if ours not in known:
                    raise ValueError(
                        f"{section}.columns maps our name to yours, and nothing uses the name "
                        f"{ours!r}. {nearest(ours, known)}"
                    )
        return self

    def is_versioned(self, section: str) -> bool:
        """Whether `columns.version` orders each event's rows. A context may have that name too."""
        mapped = self.sources[section].columns if section in self.sources else {}
        taken = "version" in (*self.context, *self.segments, *self.rewards, *self.slot_columns)
        is_log = section == "impressions" or section in self.click_sources
        return is_log and not taken and {"event_id", "version"} <= set(mapped)

    @property
    def targets(self) -> dict[str, PolicySpec]:
        """The policies to evaluate, with grids expanded."""
        return {
            label: point
            for name, spec in self.policies.items()
            for label, point in spec.expand(name).items()
        }

    @property
    def specs(self) -> list[PolicySpec]:
        """Every policy and part of one, the logging policies included."""
        return [
            part for spec in [*self.logging.specs, *self.policies.values()] for part in spec.walk()
        ]

    @property
    def primary_metric(self) -> str:
        return next(iter(self.metrics))

    @property
    def has_candidates(self) -> bool:
        return bool(self.candidates or self.lists or self.impressions.is_dsjson)

    @property
    def has_only_lists(self) -> bool:
        """Whether the lists are all that is known of a slate's candidates."""
        return bool(self.lists and not self.candidates)

    @property
    def click_sources(self) -> dict[str, Clicks]:
        """The tables of outcomes, in order, by section: `clicks`, or `clicks.0` and so on."""
        listed = self.clicks if isinstance(self.clicks, list) else [self.clicks]
        several = len(listed) > 1
        return {f"clicks.{at}" if several else "clicks": s for at, s in enumerate(listed) if s}

    @property
    def click_window(self) -> timedelta:
        """The longest time for which a slate can still earn a reward."""
        return max((source.window for source in self.click_sources.values()), default=timedelta())

    @property
    def sources(self) -> dict[str, Source]:
        """Every input, by its section."""
        sides = ("candidates", "lists", "items", "users")
        given = {section: source for section in sides if (source := getattr(self, section))}
        return {"impressions": self.impressions, **self.click_sources, **given}

    @property
    def settling_time(self) -> timedelta:
        """From a day's end until its last click can have been logged and delivered."""
        return self.click_window + self.schedule.delay

    def closes(self, day: date) -> datetime:
        return day_bounds(day, self.timezone)[1] + self.settling_time

    def last_closed_day(self, now: datetime) -> date:
        settled = now.astimezone(UTC) - self.settling_time
        return settled.astimezone(ZoneInfo(self.timezone)).date() - timedelta(days=1)

    @property
    def margin(self) -> timedelta:
        clicks = (source.window + source.skew for source in self.click_sources.values())
        return max([self.impressions.margin, *clicks])

    @property
    def rewards(self) -> list[str]:
        return _unique(metric.reward for metric in self.metrics.values() if not metric.ratio)

    def rewards_at(self, level: str) -> list[str]:
        return _unique(m.reward for m in self.metrics.values() if m.level == level and not m.ratio)

    @property
    def slate_rewards(self) -> list[str]:
        """Those that no metric reads by slot, and that are stored once for each slate."""
        by_slot = [*self.rewards_at("slot"), *["click"] * bool(self.clicks)]
        return [name for name in self.rewards_at("slate") if name not in by_slot]

    @property
    def context(self) -> list[str]:
        return _unique([*self.impressions.context, *self.user_features])

    @property
    def user_features(self) -> list[str]:
        return self.users.features if self.users else []

    @property
    def item_features(self) -> list[str]:
        return self.items.features if self.items else []

    @property
    def features(self) -> list[str]:
        tables = [table for table in (self.candidates, self.items) if table]
        return _unique(name for table in tables for name in table.features)

    @property
    def scores(self) -> list[str]:
        kept = self.candidates.keep if self.candidates else []
        return _unique([*(spec.score for spec in self.specs), *kept])

    @property
    def candidate_columns(self) -> list[str]:
        inputs = (name for spec in self.specs for name in spec.inputs if name not in self.context)
        return _unique([*self.features, *self.scores, *inputs])

    @property
    def own_candidate_columns(self) -> list[str]:
        """Those that the items table does not give."""
        return [name for name in self.candidate_columns if name not in self.item_features]

    @property
    def slot_columns(self) -> list[str]:
        """The impressions' columns that hold a policy's own probabilities."""
        return _unique(name for spec in self.specs for name in (spec.conditional, spec.marginal))

    @property
    def stored_columns(self) -> dict[Group, list[str]]:
        return {
            "reward": self.rewards,
            "slot": self.slot_columns,
            "context": self.context,
            "segment": self.segments,
            "candidate": self.candidate_columns,
        }
