"""From a config and its nights to a plan."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path

from ope_core.explore.parts import SHUFFLED
from ope_core.explore.planning import MOST_CANDIDATES, Design, Goal, Planner
from ope_core.scoring import Inputs
from ope_jobs.base.documents import FORMAT
from ope_jobs.base.errors import InputError
from ope_jobs.base.progress import busy, progress
from ope_jobs.cli.plan.block import config_block, live_name, shuffled
from ope_jobs.cli.plan.document import DesignRow, Plan
from ope_jobs.cli.plan.log import read_log
from ope_jobs.cli.run import named_targets
from ope_jobs.config import Config
from ope_jobs.night.prepared import metrics_of
from ope_jobs.policies.roster import Roster

_BUDGETS = (0.25, 0.5, 2, 4)  # times the one given


def make_plan(
    config: Config, first: date, last: date, goal: Goal, only: Sequence[str], plot: Path
) -> Plan:
    names = [target for name in only for target in named_targets(config, name)] or list(
        config.targets
    )
    _check(config, names)
    with busy("reading the nights"):
        log = read_log(Roster.fetch(config, names), first, last)

    def row(design: Design, budget: float) -> DesignRow:
        return DesignRow.of(design, budget, config_block(config, design.parts))

    with progress("plan"):
        planner = Planner(
            Inputs(log.sample.slates, log.sample.policies, log.sample.logging),
            baseline=config.baseline,
            metrics=metrics_of(config),
            goal=goal,
            traffic=log.traffic,
            position_bias=config.position_bias,
        )
        best, *_ = designs = planner.designs()
        budgets = [times * goal.budget for times in _BUDGETS if times * goal.budget < 1]
        others = [row(found, b) for b in budgets if (found := planner.design("combined", b))]
    rows = [row(design, goal.budget) for design in designs]
    unpriced = [metric for metric in config.metrics if metric not in best.costs]
    notes = log.notes + [f"The cost in {metric} cannot be foreseen." for metric in unpriced]
    if config.impressions.kind not in ("conditional", "recomputed"):
        notes.append("`draw` gives conditional propensities: set `impressions.propensity` to that.")
    live = config.targets[config.baseline] if config.baseline else config.logging.logger
    if live and live.ranker:
        notes.append(
            f"To shuffle the top, log one more list for every request, {shuffled(live.ranker)!r}: "
            f"that of {live.ranker!r} with its first {SHUFFLED} items in random order."
        )
    return Plan(
        FORMAT,
        config.name,
        first,
        last,
        config.primary_metric,
        live_name(config),
        goal.budget,
        log.traffic,
        best.lifts,
        rows,
        best.ab_test,
        others,
        rows[0].config,
        str(plot),
        notes,
    )


def _check(config: Config, names: Sequence[str]) -> None:
    if config.logging.policies and not config.logging.split:
        raise InputError(
            "A plan starts from one logger. Give one `logging.arm`, and its `logging.policy`, or "
            "else `logging.split`."
        )
    if not (config.baseline or config.logging.logger):
        raise InputError(
            "A plan needs the live ranker. Add `logging: {policy: {kind: greedy, score: COLUMN}}`, "
            "with the candidates' column that holds its scores."
        )
    if not 1 <= (count := len(set(names) - {config.baseline})) <= MOST_CANDIDATES:
        raise InputError(
            f"A plan is for 1 to {MOST_CANDIDATES} candidates beside the baseline, not {count}. "
            "Name them under `policies`, and choose among them with --policy."
        )
