"""The nightly steps and the `ope` command. Of the Python in here, `run` alone is public."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ope_jobs.notebook import run

__all__ = ["run"]


def __getattr__(name: str) -> Any:
    """Late, as the command, the DAGs and Spark's workers all import this package."""
    if name == "run":
        from ope_jobs.notebook import run

        return run
    raise AttributeError(f"module 'ope_jobs' has no attribute {name!r}")
