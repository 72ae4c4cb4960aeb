"""What the review and MLflow show."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from ope_jobs.config.base import Section, as_list

Days = Annotated[int, Field(ge=2, le=366)]
Lift = Annotated[float, Field(ge=1e-6, le=1)]


class Review(Section):
    windows: Annotated[
        list[Days],
        BeforeValidator(as_list, json_schema_input_type=Days | list[Days]),
        Field(min_length=1, max_length=10),
    ] = [7, 28]
    """The rolling windows, in days. `ope review --date` judges on the longest."""
    lifts: Annotated[
        list[Lift],
        BeforeValidator(as_list, json_schema_input_type=Lift | list[Lift]),
        Field(min_length=1, max_length=10),
    ] = [0.01, 0.02, 0.05]
    """Lifts, as shares of the logging arm's value, for which to say how many nights settle them."""


class Tracking(Section):
    tag_model_versions: bool = False
    """Tag each policy's verdict on the registered model version that gave its scores."""
