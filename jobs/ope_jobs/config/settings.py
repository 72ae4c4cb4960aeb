"""Metrics, the reward model, the gate and Spark."""

import re
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, field_serializer, model_validator

from ope_jobs.base.errors import nearest
from ope_jobs.config.base import Keyword, Name, Section, Share

if TYPE_CHECKING:
    from ope_core.diagnostics.calibration import PropensityLimits
    from ope_core.diagnostics.support import SupportLimits


class MetricSpec(Section):
    reward: Name = "click"
    """`click`, or a column of the clicks or the impressions."""
    position_weights: (
        Annotated[Literal["dcg", "reciprocal"], Keyword]
        | Annotated[list[Annotated[float, Field(ge=0)]], Field(min_length=1)]
        | None
    ) = None
    """`dcg` for 1/log2(position + 1), `reciprocal` for 1/position, or a weight for each."""
    first_only: bool = False
    """Only the topmost slot with a reward pays, as in success rate and MRR."""
    level: Annotated[Literal["slot", "slate"], Keyword] = "slot"
    """`slot`, or `slate` for one value for the whole slate."""
    cap: Annotated[float, Field(gt=0)] | None = None
    """A reward counts for at most this much, either side of 0."""
    ratio: Annotated[list[Name], Field(min_length=2, max_length=2)] | None = None
    """Two other metrics: the numerator and the denominator."""
    better: Annotated[Literal["higher", "lower"], Keyword] = "higher"
    """Which way is good. Values and lifts keep their sign."""
    tolerated_loss: Share | None = None
    """Makes this a guardrail: the share of today's value that a policy may lose."""

    @model_validator(mode="after")
    def _of_one_kind(self) -> Self:
        if self.ratio and (extra := self.model_fields_set - {"ratio", "better", "tolerated_loss"}):
            raise ValueError(f"a ratio takes no `{min(extra)}`. Give it to one of its two metrics.")
        if self.ratio and self.ratio[0] == self.ratio[1]:
            raise ValueError("`ratio` must name two different metrics.")
        if self.level == "slate" and (self.first_only or self.position_weights):
            raise ValueError(
                "`level: slate` has no positions. Remove `first_only` and `position_weights`."
            )
        return self


def check_ratios(metrics: dict[str, MetricSpec]) -> dict[str, MetricSpec]:
    sums = [name for name, metric in metrics.items() if not metric.ratio]
    for name, metric in metrics.items():
        if unknown := [part for part in metric.ratio or () if part not in sums]:
            raise ValueError(
                f"the ratio {name!r} must name two other metrics that are no ratios, not "
                f"{unknown[0]!r}. {nearest(unknown[0], sums)}"
            )
    return metrics


class Regressor(Section):
    class_path: Annotated[str, Field(pattern=r"^sklearn\.[\w.]+$")] = Field(alias="class")
    """A scikit-learn regressor, such as `sklearn.linear_model.Ridge`."""
    params: dict[str, Any] = {}
    """Its arguments."""


class Expectation(Section):
    type: Name
    """Its name in Great Expectations."""
    kwargs: dict[str, Any] = {}
    """Its arguments."""
    severity: Annotated[Literal["warning", "critical"], Keyword] = "warning"
    """A critical failure blocks the night."""
    table: Annotated[Literal["slots", "support"], Keyword] = "slots"
    """`support` has a row for each policy and position, and `slots` one for each slot."""


class Gate(Section):
    unusable_propensities: Share = 0.01
    """Block above this share of slates without usable propensities."""
    malformed_rows: Share = 0.01
    """Refuse a table in which more than this share of rows cannot be read."""
    rejected_slates: Share = 0.05
    """Block when more than this share of an arm's slates is left out for other faults."""
    missing_scores: Share = 0.01
    """A policy is unsupported when it has no scores for more than this share of slates."""
    unmatched_clicks_warn: Share = 0.05
    """Warn when more than this share of clicks, or of a reward, is credited to no slot."""
    unmatched_clicks_block: Share = 0.5
    """Block above this share."""
    volume_change: Annotated[float, Field(gt=1)] = 2.0
    """Warn when slates differ from the earlier nights' median by more than this factor."""
    click_rate_change: Annotated[float, Field(gt=1)] = 1.5
    """The same for the primary metric's reward per slate."""
    split: dict[Name, Annotated[float, Field(gt=0)]] = {}
    """Each arm's planned share of traffic. Turns on the test for sample-ratio mismatch."""
    support: dict[str, float] = {}
    """Thresholds for a policy's support."""
    propensities: dict[str, float] = {}
    """Thresholds for the tests of the propensities."""
    expectations: list[Expectation] = []
    """Your own expectations on the night's slots."""

    @model_validator(mode="after")
    def _known_thresholds(self) -> Self:
        if self.support or self.propensities:
            self.limits()
        return self

    def limits(self) -> "tuple[SupportLimits, PropensityLimits]":
        """The thresholds as `ope_core` takes them. It is imported late: DAG files read configs."""
        from ope_core.diagnostics.calibration import PropensityLimits
        from ope_core.diagnostics.support import SupportLimits

        for given, kind in ((self.support, SupportLimits), (self.propensities, PropensityLimits)):
            for key in given.keys() - vars(kind()).keys():
                raise ValueError(f"unknown threshold {key!r}. {nearest(key, vars(kind()))}")
        return SupportLimits(**self.support), PropensityLimits(**self.propensities)


class Spark(Section):
    master: str | None = None
    """Default: local mode on every core, or whatever spark-submit chose."""
    remote: str | None = Field(default=None, repr=False)
    """A Spark Connect server, as `sc://host:15002/;token=${NAME}`. `local[2]` starts one."""
    settings: dict[str, str | bool] = {}
    """Any Spark setting. `${NAME}` in a value is read from the environment."""
    shortcuts: bool = True
    """Leave to Arrow or the driver what they do sooner than Spark."""

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if "spark.remote" in self.settings:
            raise ValueError("give the server as `spark.remote`, not among the `settings`.")
        if self.remote is None:
            return self
        if self.master or "spark.master" in self.settings:
            raise ValueError("`remote` and `master` both say where Spark runs. Remove one.")
        if not re.match(r"sc://.|local(\[.+\])?$|\$\{", self.remote):
            raise ValueError("`remote` is either sc://host:15002 or local[2].")
        return self

    @field_serializer("remote")
    def _without_parameters(self, remote: str | None) -> str | None:
        """Any of them may be a credential, and a config is stored with its results."""
        return remote and remote.partition(";")[0]
