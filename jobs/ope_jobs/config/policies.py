"""The policies to evaluate, and the one that made the log."""

from datetime import date
from itertools import product
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ope_jobs.config.base import Keyword, Location, Name, Names, Section, Share, as_list
from ope_jobs.config.sources import Source

Kind = Literal[
    "list",
    "interleave",
    "uniform",
    "softmax",
    "greedy",
    "swap",
    "table",
    "logged",
    "mixture",
    "python",
]
Positive = Annotated[float, Field(gt=0)]

_SCORED = {"score", "model", "inputs", "allow_code", "top_k", "repeats"}
_KEYS: dict[str, set[str]] = {
    "list": {"ranker"},
    "interleave": {"of", "slots"},
    "uniform": {"repeats"},
    "softmax": _SCORED | {"temperature"},
    "greedy": _SCORED | {"epsilon"},
    "swap": _SCORED - {"top_k", "repeats"} | {"epsilon"},
    "table": {"probabilities", "repeats"},
    "logged": {"conditional", "marginal"},
    "mixture": {"of"},
    "python": {"class_path", "file", "inputs", "args"},
}
_NEEDS_ONE_OF = {
    "list": ("ranker",),
    "softmax": ("score", "model"),
    "greedy": ("score", "model"),
    "swap": ("score", "model"),
    "table": ("probabilities",),
    "logged": ("conditional", "marginal"),
    "mixture": ("of",),
    "python": ("class_path",),
}


def _key(field: str) -> str:
    return "`class`" if field == "class_path" else f"`{field}`"


class Arm(Section):
    """An A/B arm, and the days on which it ran the policy. The same name may serve other tests."""

    name: Name
    """As the impressions' `arm` column has it."""
    first: date | None = Field(None, alias="from")
    """Its first day."""
    last: date | None = Field(None, alias="to")
    """Its last day, included."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.first and self.last and self.first > self.last:
            raise ValueError(f"`from`, {self.first}, is after `to`, {self.last}.")
        return self

    @property
    def dated(self) -> bool:
        return bool(self.first or self.last)

    def on(self, day: date) -> str | None:
        """Its name, if it ran the policy on that day."""
        return self.name if (self.first or day) <= day <= (self.last or day) else None


class PolicySpec(Section):
    kind: Annotated[Kind, Keyword]
    """How it fills a slate."""
    arm: Name | Arm | None = None
    """The traffic that really ran this policy: a name, or `{name, from, to}`."""
    series: Name | None = None
    """Nights pool while this stays the same, though the model behind the policy is retrained."""
    repeats: bool = False
    """Slots are drawn independently, so an item may show twice."""
    ranker: Name | None = None
    """Whose list it shows, as the `ranker` column of `lists` has it."""
    score: Name | None = None
    """The candidates' score column."""
    model: Location | None = None
    """An MLflow model URI that gives the scores, in place of `score`."""
    inputs: Names = []
    """Context and candidate columns for the model or class. A model's default is its signature, or
    else all context and features."""
    allow_code: bool = False
    """Load the model even if that runs its author's code, as a pickle or a custom pyfunc does."""
    temperature: Annotated[
        list[Positive],
        BeforeValidator(as_list, json_schema_input_type=Positive | list[Positive]),
        Field(min_length=1),
    ] = [1.0]
    """Of a softmax. A list makes a policy for each value."""
    epsilon: Annotated[
        list[Share],
        BeforeValidator(as_list, json_schema_input_type=Share | list[Share]),
        Field(min_length=1),
    ] = [0.0]
    """The chance of a random item, or of a swap. Also takes a list."""
    top_k: Annotated[int, Field(ge=1)] | None = None
    """Draw among the k best-scored candidates. Slots beyond k take the others in order."""
    probabilities: Source | None = None
    """A table with `item`, `position` and `probability`. It gives only marginal weights, unless
    `repeats` is set."""
    conditional: Name | None = None
    """The impressions' column with this policy's P(item, given those above)."""
    marginal: Name | None = None
    """The impressions' column with this policy's P(item at this position)."""
    of: list["PolicySpec"] = []
    """The parts of a mixture, of which one is drawn for each slate; or the two to interleave."""
    slots: Annotated[int, Field(ge=1, le=1000)] | None = None
    """How many an interleaving fills. Default: as the logged slate. Give it beside lists."""
    weight: Positive = 1.0
    """This part's share of a mixture, relative to the others."""
    class_path: Annotated[str, Field(pattern=r"^[\w.]+[:.]\w+$")] | None = Field(
        None, alias="class"
    )
    """A subclass of `ope_core.Policy`, as `module:Class`."""
    file: Location | None = None
    """The module's .py file, where it is not installed. It is sent to Spark's workers."""
    args: dict[str, Any] = {}
    """Keyword arguments of the class."""

    @model_validator(mode="after")
    def _fits_kind(self) -> Self:
        stray = self.model_fields_set - _KEYS[self.kind] - {"kind", "arm", "series", "weight"}
        if stray:
            keys = ", ".join(map(_key, sorted(_KEYS[self.kind])))
            raise ValueError(f"{_key(min(stray))} is not for kind {self.kind}, which takes {keys}.")
        needs = _NEEDS_ONE_OF.get(self.kind)
        if needs and not any(getattr(self, key) for key in needs):
            raise ValueError(f"kind {self.kind} needs {' or '.join(map(_key, needs))}.")
        if self.kind == "swap" and "epsilon" not in self.model_fields_set:
            raise ValueError("kind swap needs `epsilon`, the chance that two neighbours swap.")
        fixed = [p.kind == "list" or (p.kind == "greedy" and p.epsilon == [0]) for p in self.of]
        if self.kind == "interleave" and fixed != [True, True]:
            raise ValueError("kind interleave needs `of`: two lists, or greedy without `epsilon`.")
        if self.kind == "interleave" and any(part.weight != 1 for part in self.of):
            raise ValueError("the parts of kind interleave take no `weight`: its coin is fair.")
        if self.score and self.model:
            raise ValueError("give `score` or `model`, not both.")
        if self.arm and self.is_grid:
            raise ValueError("an arm ran one policy, not a grid. List that one separately.")
        if any(part.is_grid or part.arm or part.series for part in self.of):
            raise ValueError("the parts of a mixture take no grid, `arm` or `series`.")
        return self

    @property
    def test_arm(self) -> Arm | None:
        return Arm.model_validate({"name": self.arm}) if isinstance(self.arm, str) else self.arm

    def arm_on(self, day: date) -> str | None:
        return arm.on(day) if (arm := self.test_arm) else None

    @property
    def is_grid(self) -> bool:
        return len(self.temperature) > 1 or len(self.epsilon) > 1

    @property
    def score_key(self) -> str:
        """Equal for policies that have the same scores."""
        return repr((self.score, self.model, self.inputs, self.allow_code))

    @property
    def needs(self) -> str:
        """In words, what must be logged for it, if that is a list or a score."""
        if self.ranker:
            return f"the list of ranker {self.ranker!r} in `lists`"
        return f"the score {self.score!r} of every candidate" if self.score else ""

    def walk(self) -> list["PolicySpec"]:
        """This policy and every part of it."""
        return [self, *(leaf for part in self.of for leaf in part.walk())]

    def expand(self, name: str) -> dict[str, "PolicySpec"]:
        """One named policy for each point of the grid."""
        if not self.is_grid:
            return {name: self}
        points = {}
        for temperature, epsilon in product(self.temperature, self.epsilon):
            label = f"temperature={temperature}" if self.kind == "softmax" else f"epsilon={epsilon}"
            update = {"temperature": [temperature], "epsilon": [epsilon]}
            points[f"{name} {label}"] = self.model_copy(update=update)
        return points


class Logging(Section):
    arm: Names = []
    """The arm or arms to estimate from. Default: every row."""
    policy: PolicySpec | None = None
    """The policy that made those rows."""
    policies: dict[Name, PolicySpec] = {}
    """By arm, in place of `policy`, where they ran different ones. Exposure needs `split`."""
    split: dict[Name, Positive] = {}
    """The shares in which the arms of `policies` were assigned at random. They then count as one
    logger, their mixture."""
    version: Name | None = None
    """Names the live ranker. Changing it starts every series anew."""

    @model_validator(mode="before")
    @classmethod
    def _arms_of_the_split(cls, data: Any) -> Any:
        if isinstance(data, dict) and isinstance(data.get("split"), dict) and not data.get("arm"):
            return data | {"arm": list(data["split"])}
        return data

    @model_validator(mode="after")
    def _one_policy_per_arm(self) -> Self:
        if self.policy and self.policies:
            raise ValueError("give `policy` or `policies`, not both.")
        if self.split and set(self.split) != set(self.policies):
            raise ValueError("`split` needs exactly the arms of `policies`, each with its share.")
        if self.policies and set(self.policies) != set(self.arm):
            raise ValueError("`policies` needs exactly the arms that `arm` lists.")
        if any(spec.is_grid or spec.kind == "logged" for spec in self.specs):
            raise ValueError("the logging policy cannot be a grid or of kind `logged`.")
        return self

    @property
    def specs(self) -> list[PolicySpec]:
        return [self.policy] if self.policy else list(self.policies.values())

    @property
    def logger(self) -> PolicySpec | None:
        """The one policy that made all the rows, if there is one."""
        if not self.split:
            return self.policy
        arms = [
            self.policies[arm].model_copy(update={"weight": share, "arm": None, "series": None})
            for arm, share in self.split.items()
        ]
        return PolicySpec.model_construct(kind="mixture", of=arms)

    def covers(self, arm: str) -> bool:
        return not self.arm or arm in self.arm
