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
    """The lifts for which to say how many nights would settle them."""
    horizon: Annotated[int, Field(ge=1, le=366)] | None = None
    """The nights over which the error of nightly verdicts is spent. Default: the longest window."""
    max_age_days: Annotated[int, Field(ge=0, le=36600)] = 2
    """A result is out of date once its last night is more days than this behind the day asked."""

    @property
    def planned_nights(self) -> int:
        return self.horizon or max(self.windows)

    @property
    def span(self) -> int:
        """The days on which advice rests."""
        return max(*self.windows, self.planned_nights)


class Tracking(Section):
    experiment: Annotated[str, Field(min_length=1, max_length=250)] | None = None
    """Default: `name`. Surfaces may share one. On Databricks, a path such as /Shared/ope."""
    tag_model_versions: bool = False
    """Tag each policy's verdict on the registered model version that gave its scores."""
