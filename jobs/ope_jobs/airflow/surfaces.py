"""The configs that OPE_CONFIG names. A broken one is reported and hides no other."""

import os
from dataclasses import dataclass
from pathlib import Path

from ope_jobs.airflow.options import file_settings
from ope_jobs.base.errors import InputError
from ope_jobs.base.redact import redact_text
from ope_jobs.config import Config, load_config


@dataclass(frozen=True)
class Surface:
    path: Path
    config: Config

    @property
    def off_cluster(self) -> Config:
        """For work that only lists and reads files. Some need a JVM, but none needs executors.

        It reaches them as the submitted steps do, with spark-submit's jars and Hadoop settings.
        """
        config = self.config
        settings = {k: value for k, value in config.spark.settings.items() if k != "spark.master"}
        settings |= file_settings(config.schedule.spark_submit[1:])
        spark = config.spark.model_copy(update={"master": None, "settings": settings})
        return config.model_copy(update={"spark": spark})

    @property
    def in_process(self) -> Config:
        """For a step's own task, which only handles files if it submits the step."""
        return self.off_cluster if self.config.schedule.spark_submit else self.config


def find_surfaces(location: str | None = None) -> tuple[list[Surface], list[str]]:
    """The configs that load, and a message for each that does not."""
    location = location or os.environ.get("OPE_CONFIG")
    if not location:
        return [], ["OPE_CONFIG is not set. Set it to a config, or to a folder of them."]
    paths = _config_files(Path(location).expanduser().absolute())
    problems = [] if paths else [f"{location} holds no *.yaml, *.yml or */ope.yaml."]
    surfaces: dict[str, Surface] = {}
    for path in paths:
        try:
            config = load_config(path)
        except Exception as error:
            message = str(error) if isinstance(error, InputError) else f"{path}: {error!r}"
            problems.append(redact_text(message))
            continue
        first = surfaces.setdefault(config.name, Surface(path, config))
        if first.path.resolve() != path.resolve():
            problems.append(f"{path}: {first.path} has the name {config.name!r} too. Rename one.")
    return list(surfaces.values()), problems


def _config_files(location: Path) -> list[Path]:
    if not location.is_dir():
        return [location]
    found = (path for glob in ("*.yaml", "*.yml", "*/ope.yaml") for path in location.glob(glob))
    return sorted(path for path in found if not str(path.relative_to(location)).startswith("."))
