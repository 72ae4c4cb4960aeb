"""What a policy needs from outside the log: a model, a table or a class."""

from dataclasses import dataclass

from ope_jobs.config.policies import PolicySpec
from ope_jobs.store.nights import fingerprint


@dataclass(frozen=True)
class Resource:
    identity: dict[str, str]
    """Says exactly which one it is. It is recorded, and a change of it starts a new series."""
    payload: bytes
    """What the workers need to use it. They never read the driver's disk."""


def resource_key(spec: PolicySpec) -> str:
    """Policies that differ only in temperature, say, share one resource."""
    return fingerprint(spec.model, spec.allow_code, spec.probabilities, spec.class_path, spec.file)
