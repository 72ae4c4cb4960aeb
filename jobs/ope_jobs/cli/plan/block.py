"""A design as the keys of the config that declare it."""

from collections.abc import Sequence

import yaml

from ope_core.explore.parts import Part
from ope_jobs.base.documents import Settings
from ope_jobs.config import Config
from ope_jobs.config.base import Section
from ope_jobs.config.policies import PolicySpec
from ope_jobs.store.harmless import without_secrets
from ope_jobs.store.nights import fingerprint

_OF_SCORES = ("score", "model", "inputs", "allow_code")


def live_name(config: Config) -> str:
    """The baseline, or the name under which the block adds today's logger as one."""
    name = config.baseline or "live"
    while not config.baseline and name in config.targets:
        name += "_"
    return name


def shuffled(ranker: str) -> str:
    """The name of the list that is the ranker's with its top shuffled."""
    return f"{ranker}_shuffled"


def config_block(config: Config, parts: Sequence[tuple[Part, float]]) -> str:
    """YAML of whole top-level keys, to stand in place of the config's own."""
    live = config.targets[config.baseline] if config.baseline else config.logging.logger
    assert live is not None
    specs = [_source(config, live, part) for part, _ in parts]
    mixed = [
        {**_as_part(spec, part), "weight": share}
        for spec, (part, share) in zip(specs, parts, strict=True)
    ]
    # The nights of a ranker that is retrained daily must still pool, until the design changes.
    series = [spec.series for spec in specs]
    named = {"series": f"plan-{fingerprint(mixed, series)[:8]}"} if any(series) else {}
    logging = {**_written(config.logging), "policy": {"kind": "mixture", **named, "of": mixed}}
    if len(config.logging.arm) == 1:
        logging["arm"] = config.logging.arm[0]
    if config.logging.split:  # the design takes the place of the arms
        logging = {key: logging[key] for key in ("policy", "version") if key in logging}
    block: dict[str, object] = {"logging": logging}
    if not config.baseline:
        added = {**config.policies, live_name(config): live}
        block["policies"] = {name: _tidy(_written(spec)) for name, spec in added.items()}
    block["baseline"] = live_name(config)
    if config.accept == "weights":
        block["accept"] = "exposure"
    return yaml.safe_dump(block, sort_keys=False, default_flow_style=None, width=100)


def _source(config: Config, live: PolicySpec, part: Part) -> PolicySpec:
    """The policy whose scores the part uses."""
    if part.candidate:
        return config.targets[part.candidate]
    return config.logging.logger or live if part.kind == "logger" else live


def _as_part(spec: PolicySpec, part: Part) -> Settings:
    own = {k: v for k, v in _tidy(_written(spec)).items() if k not in ("arm", "series")}
    if part.kind in ("baseline", "candidate", "logger"):
        return own
    if spec.ranker:
        return {"kind": "list", "ranker": shuffled(spec.ranker)}
    found = {key: own[key] for key in _OF_SCORES if key in own}
    found |= {key: x for key in ("epsilon", "top_k") if (x := getattr(part.policy, key))}
    return {"kind": "swap" if part.kind == "swap" else "greedy", **found}


def _written(section: Section) -> Settings:
    """The block is pasted into the config, so a class's arguments must stay as they are."""
    found = section.model_dump(mode="json", exclude_defaults=True, by_alias=True)
    return dict(without_secrets(found))


def _tidy(settings: Settings) -> Settings:
    """A grid of one value as that value."""
    single = [key for key in ("temperature", "epsilon") if len(settings.get(key, ())) == 1]
    parts = {"of": [_tidy(part) for part in settings["of"]]} if "of" in settings else {}
    return {**settings, **{key: settings[key][0] for key in single}, **parts}
