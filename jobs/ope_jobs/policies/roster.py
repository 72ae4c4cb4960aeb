"""The policies of a run, with what each needs fetched once on the driver."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from ope_jobs.base.errors import InputError
from ope_jobs.config import Config
from ope_jobs.config.policies import PolicySpec
from ope_jobs.policies.classes import fetch_class
from ope_jobs.policies.models import fetch_model
from ope_jobs.policies.resource import Resource, resource_key
from ope_jobs.policies.tables import fetch_table
from ope_jobs.store.nights import fingerprint

_FETCH = {"model": fetch_model, "probabilities": fetch_table, "class_path": fetch_class}


@dataclass(frozen=True)
class Roster:
    config: Config
    targets: dict[str, PolicySpec]
    """The policies that have not failed."""
    failures: dict[str, str]
    resources: dict[str, Resource]

    @classmethod
    def fetch(cls, config: Config, names: Collection[str]) -> "Roster":
        resources: dict[str, Resource] = {}

        def fetch(spec: PolicySpec) -> None:
            for part in spec.walk():
                for key, fetcher in _FETCH.items():
                    if getattr(part, key) and resource_key(part) not in resources:
                        resources[resource_key(part)] = fetcher(part, config)

        for spec in config.logging.specs:
            fetch(spec)
        targets = {name: spec for name, spec in config.targets.items() if name in names}
        failures = {}
        for name, spec in targets.items():
            try:
                fetch(spec)
            except InputError as error:
                failures[name] = str(error)
        return cls(config, targets, {}, resources).without(failures)

    def without(self, failures: dict[str, str]) -> "Roster":
        targets = {name: spec for name, spec in self.targets.items() if name not in failures}
        failures = self.failures | failures
        if not targets:
            reasons = "\n".join(f"policies.{name}: {why}" for name, why in failures.items())
            raise InputError(f"No policy can be evaluated.\n{reasons}")
        return replace(self, targets=targets, failures=failures)

    def sources(self, spec: PolicySpec) -> list[dict[str, Any]]:
        """The identity of each model, table and class behind a policy."""
        keys = (resource_key(part) for part in spec.walk())
        return [self.resources[key].identity for key in keys if key in self.resources]

    def series(self, spec: PolicySpec) -> str:
        """Nights pool for a policy only where this is equal."""
        config, log = self.config, self.config.impressions
        named = {"arm", "model", "allow_code", "probabilities", "file"}  # identities cover these
        parts = [p.model_dump(exclude_defaults=True, exclude=named | {"of"}) for p in spec.walk()]
        digests = [source["digest"] for source in self.sources(spec)]
        logged = (log.kind, log.pinned_slots, config.logging.arm, bool(config.logging.specs))
        return fingerprint(parts, digests, config.q_model, logged)

    @property
    def digest(self) -> str:
        logging = self.config.logging
        return fingerprint(
            {name: self.series(spec) for name, spec in self.targets.items()},
            logging,
            [self.sources(spec) for spec in logging.specs],
        )
