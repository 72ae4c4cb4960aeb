"""When nights run, where they are stored and for how long."""

from ope_jobs.config.base import Location, Section


class StoreSettings(Section):
    path: Location | None = None
    """A folder or a URI that Spark can reach. Default: $OPE_HOME/store."""


class Schedule(Section):
    cron: str = "0 2 * * *"
    """When the nightly DAG runs, in the config's time zone."""
