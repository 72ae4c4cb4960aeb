"""What the review and MLflow show."""

from typing import Annotated

from pydantic import Field

from ope_jobs.config.base import Section


class Review(Section):
    windows: list[Annotated[int, Field(ge=2, le=366)]] = [7, 28]
    """The rolling windows, in days."""


class Tracking(Section):
    tag_model_versions: bool = False
    """Tag each policy's verdict on the registered model version that gave its scores."""
