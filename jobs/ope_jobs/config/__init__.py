"""One YAML file becomes one typed `Config`, here at the edge."""

from ope_jobs.config.load import load_config
from ope_jobs.config.surface import Config

__all__ = ["Config", "load_config"]
