"""The table behind every study: for a world, a seed and a policy, the truth and the estimates.

For the paper's worlds this is its Algorithm 1: each seed draws a configuration and a log.
"""

import zlib
from dataclasses import dataclass, field, replace

import numpy as np

from ope_core.evaluation import evaluate
from ope_core.inference.jackknife import Z
from ope_core.policies import PositionTable
from ope_core.report import PolicyResult
from ope_core.simulate import paper
from ope_core.simulate.feed import Feed
from ope_core.simulate.ltr import Judgements
from ope_core.simulate.production import WORLDS
from ope_core.simulate.world import Trial

PAPER_ESTIMATORS = ("ips", "iips", "rips", "cdr")
SLATE_SIZES = (3, 4, 5, 6, 7)
GENERATORS = {
    "text": paper.text_world,
    "code": paper.code_world,
    "mild": paper.mild_world,
    "null": paper.null_world,
    "blind": paper.text_world,
}


@dataclass(frozen=True)
class Row:
    """One policy on one seed's log. The fields after `verdict` come with `recommended`."""

    world: str
    seed: int
    policy: str
    truth: float  # the policy's value on the logged requests
    estimates: dict[str, list[float]]  # by estimator: value, low and high
    verdict: str
    population: float = 0.0  # its value on all requests; in a production world, `truth` again
    baseline: float = 0.0  # the same of the policy that lifts are measured from
    lift: list[float] = field(default_factory=list)  # estimated: value, low and high
    assumption: str = ""  # about users, as the tests of behaviour chose it
    ab_test: float = 0.0  # the half-width of a 50/50 A/B test on as many slates

    @property
    def true_lift(self) -> float:
        return self.population - self.baseline

    @property
    def covers_lift(self) -> bool:
        return self.lift[1] <= self.true_lift <= self.lift[2]


@dataclass(frozen=True)
class Setting:
    """What is held fixed. The interaction function and whatever is None are drawn by seed."""

    world: str  # one of GENERATORS, "feed", "ltr", "ltr-greedy", or a production world
    structure: str = "cascade"
    n: int = 1000
    slots: int | None = 5
    similarity: float | None = None
    recommended: bool = True  # False runs only the paper's four, several times faster

    @property
    def needs_judgements(self) -> bool:
        return self.world.startswith("ltr")

    @property
    def data_key(self) -> str:
        """Names the logs, and seeds them."""
        if self.world in WORLDS:
            return f"production-{self.world}-n{self.n}"
        return f"{self.world}-{self.structure}-n{self.n}-L{self.slots}-s{self.similarity}"


@dataclass(frozen=True)
class Experiment:
    varies: str  # a field of Setting
    values: tuple[float, ...]
    label: str

    def settings(self, world: str, recommended: bool) -> dict[tuple[str, float], Setting]:
        """A setting for each reward structure and value."""
        base = Setting(world, slots=5 if self.varies == "n" else None, recommended=recommended)
        return {
            (structure, value): replace(base, structure=structure, **{self.varies: value})  # type: ignore[arg-type]
            for structure in paper.STRUCTURES
            for value in self.values
        }


EXPERIMENTS = {
    "data-size": Experiment("n", (250, 500, 1000, 2000, 4000), "data size n"),
    "slate-size": Experiment("slots", SLATE_SIZES, "slate size L"),
    "similarity": Experiment("similarity", paper.SIMILARITIES, "policy similarity λ"),
}
ACCURACY = {
    "text-cascade": Setting("text"),
    "text-independent": Setting("text", "independent"),
    "feed": Setting("feed", n=4000),
    "ltr": Setting("ltr"),
    "mild": Setting("mild"),  # the text's cascade, with a logger that ignores the context
    "code": Setting("code"),
    "text-standard": Setting("text", "standard"),
    "ltr-greedy": Setting("ltr-greedy"),  # a deterministic target, too far for the weights
    "null": Setting("null"),  # all items are alike, so every lift is exactly 0
    "blind": Setting("blind"),  # the context and the scores are withheld from every model
}


def replicate(setting: Setting, seed: int, judgements: Judgements | None = None) -> list[Row]:
    """The rows of one seed: one for each policy but the baseline."""
    rng = np.random.default_rng([seed, zlib.crc32(setting.data_key.encode())])
    if setting.world in WORLDS:
        return _production_rows(setting, seed, rng)
    trial = _trial(setting, rng, judgements)
    names = PAPER_ESTIMATORS + (("snrips", "recommended") if setting.recommended else ())
    # With "paper", `cdr` has the paper's in-sample trees.
    results = evaluate(trial.slates, {"t": trial.target}, trial.logging, "paper", estimators=names)
    row = _row(setting, seed, "target", results["t"], trial.value)
    if not setting.recommended:
        return [row]
    value, logger = map(float, trial.population())
    return [replace(row, population=value, baseline=value if setting.world == "null" else logger)]


def _production_rows(setting: Setting, seed: int, rng: np.random.Generator) -> list[Row]:
    log = replace(WORLDS[setting.world], n=setting.n).log(rng)
    results = evaluate(
        log.slates,
        log.policies,
        log.logging,
        estimators=["recommended"],
        baseline="live",
        accept="model" if log.logging.is_fixed else "exposure",
    )
    ab_test = float(Z * 2 * log.slates.rewards["reward"].sum(axis=1).std() / setting.n**0.5)
    rows = [_row(setting, seed, name, results[name], value) for name, value in log.values.items()]
    return [
        replace(row, population=row.truth, baseline=log.values["live"], ab_test=ab_test)
        for row in rows
        if row.policy != "live"
    ]


def _row(setting: Setting, seed: int, policy: str, result: PolicyResult, truth: float) -> Row:
    estimates = {name: [e.value, e.low, e.high] for name, e in result.items()}
    row = Row(setting.world, seed, policy, float(truth), estimates, result.verdict)
    if not (found := result.get("recommended")):
        return row
    lift = [found.lift, found.lift_low, found.lift_high]
    return replace(row, lift=lift, assumption=result.behaviour["assumption"])


def _trial(setting: Setting, rng: np.random.Generator, judgements: Judgements | None) -> Trial:
    slots = setting.slots or int(rng.choice(SLATE_SIZES))
    if setting.world == "feed":
        return Feed(rng).trial(setting.n, slots, rng)
    if setting.needs_judgements:
        assert judgements is not None
        return judgements.trial(setting.n, slots, rng, greedy=setting.world == "ltr-greedy")
    interaction, drawn = str(rng.choice(paper.INTERACTIONS)), float(rng.choice(paper.SIMILARITIES))
    world = GENERATORS[setting.world](slots, setting.structure, interaction, rng)
    trial = world.trial(setting.n, drawn if setting.similarity is None else setting.similarity, rng)
    return _blinded(trial) if setting.world == "blind" else trial


def _blinded(trial: Trial) -> Trial:
    """The same trial with no context and no scores, so that no model sees what policies prefer."""
    slates, tables = trial.slates, []
    for policy in (trial.target, trial.logging):
        first = policy.distribution(slates, slates.items[:, :0])
        assert first is not None
        tables.append(PositionTable(np.repeat(first[:, None], slates.n_slots, 1), repeats=True))
    return replace(trial, slates=slates.replace(context=None), target=tables[0], logging=tables[1])
