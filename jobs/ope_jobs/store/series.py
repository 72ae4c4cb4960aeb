"""What a result is of: the settings and sources that must agree for two nights to be pooled.

It is worked out from the config that a record holds, by the same code as for today's config. So
records of every format compare, and a key that a later release adds counts without a line here.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import PurePath
from typing import Any, TypeAlias

from ope_jobs.base.documents import Settings
from ope_jobs.config import Config
from ope_jobs.config.policies import PolicySpec
from ope_jobs.store.harmless import harmless_config, harmless_policy
from ope_jobs.store.identity import alike, identity_of
from ope_jobs.store.nights import fingerprint

Sources: TypeAlias = Sequence[Mapping[str, str]]
"""The `digest` of each model, table and class behind a policy, and where it came from."""

_TABLES = ("impressions", "candidates", "lists", "items", "users")
_WHERE_AND_HOW_STORED = {"path", "table", "format", "partition", "encoding", "delimiter"}
_FOR_THE_MODEL = {"context", "features", "categorical"}
_NO_EFFECT = {"keep", "margin", "arm", "allow_code", "tolerated_loss", "better"}
_LOCATIONS = {"model", "probabilities", "file"}  # their digests say which they are
_COLUMNS = ("score", "inputs", "conditional", "marginal")


def settings_of(section: Config | PolicySpec) -> tuple[Settings, Settings]:
    """What may be shown of it, and its identity."""
    found = section.model_dump(mode="json", exclude_defaults=True, by_alias=True)
    shown = harmless_policy(found) if isinstance(section, PolicySpec) else harmless_config(found)
    return shown, identity_of(found, shown)


@dataclass(frozen=True)
class Series:
    """Settings, under the words that name each to the user. None is unknown, and agrees with any.

    pooled: nights add up only where these agree.
    details: a change of these leaves earlier nights valid, but the latest must be run again.
    """

    pooled: Mapping[str, object]
    details: Mapping[str, object] = field(default_factory=dict)

    def pools_with(self, other: "Series") -> bool:
        return not _differences(self.pooled, other.pooled)

    def changes(self, other: "Series") -> list[str]:
        found = _differences(self.pooled, other.pooled) + _differences(self.details, other.details)
        return list(dict.fromkeys(found))

    def is_unclear(self, known: Sequence["Series"]) -> bool:
        """An older format recorded less, so its night may fit two series that differ."""
        fitting = [
            other for other in known if other.pooled != self.pooled and other.pools_with(self)
        ]
        return any(not other.pools_with(fitting[-1]) for other in fitting)

    @cached_property
    def id(self) -> str:
        return fingerprint(self.pooled)


@dataclass(frozen=True)
class Setup:
    """A config, with the sources that its logging policy and its baseline had."""

    config: Settings
    logger_sources: Sources | None = None
    baseline_sources: Sources | None = None
    identity: Settings | None = None
    """None in formats 1 and 2."""

    @classmethod
    def of(
        cls, config: Config, logger: Sources | None = None, baseline: Sources | None = None
    ) -> "Setup":
        shown, identity = settings_of(config)
        return cls(shown, logger, baseline, identity)

    @property
    def _compared(self) -> Settings:
        return self.identity or self.config

    @cached_property
    def log(self) -> Series:
        """The logger, and how its log is read."""
        logging = self._compared.get("logging", {})
        specs = logging.get("policies") or {"": logging.get("policy", {})}
        fetched = any(_has_sources(spec) and "series" not in spec for spec in specs.values())
        declared = {arm: self._declared(spec) for arm, spec in specs.items()}
        split = logging.get("split")
        return Series(
            {
                "`logging.version`": logging.get("version", ""),
                "`logging.arm`": sorted(logging.get("arm", [])),
                "the logging policy": [declared, split] if split else declared,
                "the logging policy's source": _digests(self.logger_sources) if fetched else [],
                **self._reading,
            },
            {
                "the logging policy": [_details(spec) for spec in specs.values()],
                "the place of the logs": [_place(table) for table in self._tables.values()],
            },
        )

    def policy(self, spec: Settings, sources: Sources | None) -> Series:
        baseline = self._compared.get("policies", {}).get(self._compared.get("baseline"), {})
        return Series(
            {
                "its settings": self._declared(spec),
                "its model, table or file": _pooled_digests(spec, sources),
                **self.log.pooled,
                "the baseline": self._declared(baseline),
                "the baseline's source": _pooled_digests(baseline, self.baseline_sources),
                "`q_model`": self._compared.get("q_model", "default"),
                "`position_bias`": self._compared.get("position_bias", []),
            },
            {
                "its settings": _details(spec),
                **self.log.details,
                "the baseline": _details(baseline),
                "the context or the features": self._features,
            },
        )

    def metric(self, name: str) -> Series | None:
        spec = self._metrics.get(name)
        if spec is None:
            return None
        clicks = [self._table(table) for table in self._clicks]
        definition = self._definition(spec)
        return Series({f"the metric {name}": definition, "`clicks`": clicks, **self._reading})

    def _definition(self, spec: Settings) -> list[object]:
        """A ratio is what its two parts are, whatever they are called."""
        if "ratio" in spec:
            return [self._definition(self._metrics[part]) for part in spec["ratio"]]
        return [_without(spec, _NO_EFFECT), self._mapping([spec.get("reward", "click")])]

    def segment(self, column: str) -> object:
        return self._mapping([column])

    @cached_property
    def _reading(self) -> dict[str, object]:
        # Only where it is given, so that the series of other configs keep their ids.
        names = [name for name in _TABLES if name != "lists" or name in self._compared]
        tables = {f"`{name}`": self._table(self._compared.get(name, {})) for name in names}
        return {"`timezone`": self._compared.get("timezone", "UTC"), **tables}

    def _table(self, table: Settings) -> Settings:
        """A column that only one policy or metric reads counts for that one alone."""
        found = _without(table, _WHERE_AND_HOW_STORED | _FOR_THE_MODEL | _NO_EFFECT)
        return found | {"columns": _without(table.get("columns", {}), self._own_columns)}

    def _declared(self, spec: Settings) -> object:
        if "series" in spec:
            return spec["series"]
        parts = list(_parts(spec))
        names = [name for part in parts for name in _columns(part)]
        scores_all_inputs = any("model" in part and "inputs" not in part for part in parts)
        return [
            [_without(part, _NO_EFFECT | _LOCATIONS | {"of"}) for part in parts],
            self._mapping(names),
            self._features[1] if scores_all_inputs else [],
        ]

    def _mapping(self, names: Sequence[str]) -> list[tuple[str, object]]:
        """What `columns` maps each of these names to, where that is not the name itself."""
        return [
            (name, table["columns"][name])
            for name in names
            for table in self._tables.values()
            if table.get("columns", {}).get(name, name) != name
        ]

    @cached_property
    def _features(self) -> tuple[object, object]:
        lists = [t.get(key, []) for t in self._tables.values() for key in sorted(_FOR_THE_MODEL)]
        return list(filter(None, lists)), self._mapping([name for own in lists for name in own])

    @cached_property
    def _own_columns(self) -> set[str]:
        """The columns that the user's policies, metrics, features and segments name."""
        config, logging = self._compared, self._compared.get("logging", {})
        specs = [
            logging.get("policy", {}),
            *logging.get("policies", {}).values(),
            *config.get("policies", {}).values(),
        ]
        listed = ("context", "features", "keep")
        return {
            *(name for spec in specs for part in _parts(spec) for name in _columns(part)),
            *(name for t in self._tables.values() for key in listed for name in t.get(key, [])),
            *(metric.get("reward", "click") for metric in self._metrics.values()),
            *config.get("segments", []),
        } - {"slate_id", "timestamp", "position", "item", "propensity", "arm", "user", "click"}

    @property
    def _metrics(self) -> Mapping[str, Settings]:
        return dict(self._compared.get("metrics", {"clicks": {}}))

    @property
    def _clicks(self) -> list[Settings]:
        clicks = self._compared.get("clicks", [])
        return clicks if isinstance(clicks, list) else [clicks]

    @cached_property
    def _tables(self) -> dict[object, Settings]:
        named = {name: self._compared[name] for name in _TABLES if name in self._compared}
        return {**named, **dict(enumerate(self._clicks))}  # type: ignore[dict-item]


def _differences(ours: Mapping[str, object], theirs: Mapping[str, object]) -> list[str]:
    known = (name for name, value in ours.items() if None not in (value, theirs.get(name)))
    return [name for name in known if not alike(ours[name], theirs[name])]


def _without(settings: Settings, keys: set[str]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key not in keys}


def _parts(spec: Settings) -> Iterator[Settings]:
    yield spec
    for part in spec.get("of", []):
        yield from _parts(part)


def _columns(part: Settings) -> list[str]:
    named = (part[key] for key in _COLUMNS if key in part)
    return [name for names in named for name in ([names] if isinstance(names, str) else names)]


def _has_sources(spec: Settings) -> bool:
    return any(part.keys() & {*_LOCATIONS, "class"} for part in _parts(spec))


def _digests(sources: Sources | None) -> list[str] | None:
    return None if sources is None else [source["digest"] for source in sources]


def _pooled_digests(spec: Settings, sources: Sources | None) -> list[str] | None:
    return _digests(sources) if _has_sources(spec) and "series" not in spec else []


def _details(spec: Settings) -> list[Settings]:
    """Within a `series` the scores may come from anywhere."""
    free = _NO_EFFECT | {"of"} | ({*_LOCATIONS, "score"} if "series" in spec else set())
    return [
        {key: _place(value) if key in _LOCATIONS else value for key, value in own.items()}
        for own in (_without(part, free) for part in _parts(spec))
    ]


def _place(location: Any) -> object:
    """A local path counts by its last name alone, as each checkout of a config has its own."""
    if isinstance(location, str):
        return PurePath(location).name if location.startswith("/") else location
    path = location.get("path") or location.get("table") or ""
    return _place(path) if isinstance(path, str) else {a: _place(p) for a, p in path.items()}
