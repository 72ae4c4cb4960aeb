"""The policies of a run, with what each needs fetched once on the driver."""

from collections.abc import Collection
from dataclasses import dataclass, replace

from ope_jobs.base.errors import InputError
from ope_jobs.base.redact import redact_text
from ope_jobs.config import Config
from ope_jobs.config.policies import PolicySpec
from ope_jobs.policies.resource import Resource, resource_key
from ope_jobs.store.series import Setup, Sources


@dataclass(frozen=True)
class Roster:
    config: Config
    targets: dict[str, PolicySpec]
    """The policies that have not failed."""
    failures: dict[str, str]
    resources: dict[str, Resource]

    @classmethod
    def fetch(cls, config: Config, names: Collection[str]) -> "Roster":
        """A policy that cannot be fetched fails alone. Nothing can do without the baseline."""
        resources: dict[str, Resource] = {}

        def fetch(spec: PolicySpec) -> None:
            for part in spec.walk():
                if _is_external(part) and resource_key(part) not in resources:
                    resources[resource_key(part)] = _fetch(part, config)

        for spec in config.logging.specs:
            fetch(spec)
        wanted = {*names, config.baseline}
        targets = {name: spec for name, spec in config.targets.items() if name in wanted}
        failures = {}
        for name, spec in targets.items():
            try:
                fetch(spec)
            except InputError as error:
                failures[name] = redact_text(str(error))
        return cls(config, targets, {}, resources).without(failures)

    def without(self, failures: dict[str, str]) -> "Roster":
        targets = {name: spec for name, spec in self.targets.items() if name not in failures}
        failures = self.failures | failures
        if (baseline := self.config.baseline) in failures:
            raise InputError(f"The baseline {baseline} cannot be evaluated: {failures[baseline]}")
        if not targets:
            reasons = "\n".join(f"policies.{name}: {why}" for name, why in failures.items())
            raise InputError(f"No policy can be evaluated.\n{reasons}")
        return replace(self, targets=targets, failures=failures)

    def sources(self, spec: PolicySpec) -> Sources | None:
        """None if one of them could not be fetched."""
        found = [self.resources.get(resource_key(p)) for p in spec.walk() if _is_external(p)]
        return [resource.identity for resource in found if resource] if all(found) else None

    @property
    def setup(self) -> Setup:
        config = self.config
        loggers = (spec for spec in config.logging.specs if not spec.series)
        logger = [source for spec in loggers for source in self.sources(spec) or []]
        baseline = self.sources(config.targets[config.baseline]) if config.baseline else []
        return Setup.of(config, logger, baseline)


def _is_external(part: PolicySpec) -> bool:
    return bool(part.model or part.probabilities or part.class_path)


def _fetch(part: PolicySpec, config: Config) -> Resource:
    """The imports are late, so that a review loads neither MLflow nor Spark without need."""
    if part.model:
        from ope_jobs.policies.models import fetch_model

        return fetch_model(part, config)
    if part.probabilities:
        from ope_jobs.policies.tables import fetch_table

        return fetch_table(part, config)
    from ope_jobs.policies.classes import fetch_class

    return fetch_class(part, config)
