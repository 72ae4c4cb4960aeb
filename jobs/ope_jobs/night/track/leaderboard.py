"""What makes MLflow's run table readable: names that say the result, and a saved view."""

import json
import re
from collections.abc import Mapping
from itertools import accumulate, islice
from typing import TYPE_CHECKING

from ope_jobs.base.documents import where
from ope_jobs.config import Config
from ope_jobs.night.track.experiment import Experiment
from ope_jobs.night.track.names import safe_name
from ope_jobs.results.guardrails import Guardrail, guardrails
from ope_jobs.results.pool import Pool
from ope_jobs.review.decisions import ADVICE, Decision, decisions
from ope_jobs.review.page import markdown_text
from ope_jobs.review.page.sentences import check_in_brief
from ope_jobs.review.page.words import count, days, lift_texts

if TYPE_CHECKING:
    from mlflow.entities import Experiment as MlflowExperiment

Standings = Mapping[str, Mapping[str, str]]
"""By policy, the best first: its decision as tags."""
STANDING = ("verdict", "advice", "window", "lift", "interval", "evidence", "guardrails", "check")
"""Those tags, the most needed first, as Unity Catalog holds only 50 for a model's version."""

_DESCRIPTION = "mlflow.note.content"
_LEADERS, _BRIEF = 4, 60
_DESCRIPTION_LIMIT = 4800  # of the 5,000 characters that an experiment's tag holds
_VIEW, _TITLE = "leaderboard", "Leaderboard"
_VIEWS = "mlflow.sharedViewState."
_LINE = re.compile(rf"\[{_TITLE}[^\]]*\]\(#/experiments/\w+/runs\?viewStateShareKey={_VIEW}")
_WIDTHS = {
    "advice": 210,
    "lift": 130,
    "interval": 160,
    "check": 300,
    "evidence": 110,
    "guardrails": 150,
    "window": 230,
}
_NAME_LIMIT = 150  # MLflow stores 250 characters of a run's name


def leaderboards(experiment: "MlflowExperiment") -> dict[str, str]:
    """By surface, the place of its leaderboard in the MLflow UI."""
    keys = (tag.removeprefix(_VIEWS) for tag in experiment.tags if tag.startswith(_VIEWS + _VIEW))
    return {
        key.partition("-")[2] or experiment.name: _view_path(experiment.experiment_id, key)
        for key in sorted(keys)
    }


def _view_path(experiment: str, key: str) -> str:
    return f"#/experiments/{experiment}/runs?viewStateShareKey={key}&workflowType=machine_learning"


def summary(decision: Decision) -> str:
    """A run's name, which is all that MLflow shows until someone picks columns."""
    lift = "" if decision.verdict == "unsupported" else lift_texts(decision.estimate)[0]
    name = " ".join(filter(None, [decision.policy[:_NAME_LIMIT], lift, decision.verdict]))
    return f"{name}, breaks a guardrail" if decision.advice == "guardrail_broken" else name


def standing(decision: Decision, rails: list[Guardrail]) -> dict[str, str]:
    """A decision as tags."""
    lift, interval = lift_texts(decision.estimate)
    own = where(rails, policy=decision.policy)
    return {
        "verdict": decision.verdict,
        "advice": ADVICE[decision.advice],
        "lift": f"{lift} {decision.metric}",
        "interval": interval,
        "check": check_in_brief(decision),
        "evidence": decision.evidence or "none",
        "guardrails": ", ".join(f"{row.metric} {row.status}" for row in own) or "none",
    }


def standings_of(pool: Pool) -> dict[str, dict[str, str]]:
    rails, span = guardrails(pool), days(min(pool.nights), max(pool.nights))
    ranking, standings = decisions(pool, rails), {}
    for rank, row in enumerate(ranking, 1):
        place = str(rank).zfill(len(str(len(ranking))))  # tags sort as text
        window = f"{span}, {count(row.nights, 'night')}"
        standings[row.policy] = standing(row, rails) | {"rank": place, "window": window}
    return standings


def publish_leaderboard(experiment: Experiment, config: Config, standings: Standings) -> None:
    """The saved view, and the standings in the description, unless a team has written its own."""
    found, surface = experiment.client.get_experiment(experiment.id), experiment.surface
    key = _VIEW if experiment.is_own else f"{_VIEW}-{surface}"
    name = _TITLE if experiment.is_own else f"{_TITLE} of {surface}"
    view = json.dumps(_view(surface, safe_name(config.primary_metric)))
    saved = {"name": name, "createdAt": found.creation_time or 0, "state": view}
    wanted = {_VIEWS + key: json.dumps(saved)}
    description = found.tags.get(_DESCRIPTION) or ""
    if not description or _LINE.match(description):
        link = f"[{markdown_text(name)}]({_view_path(experiment.id, key)})"
        lines = [line for line in description.split("\n") if _LINE.match(line)]
        lines = [line for line in lines if not line.startswith(link)]
        wanted[_DESCRIPTION] = _description([f"{link}: {_leaders(standings)}", *lines])
    for tag, value in wanted.items() - found.tags.items():
        experiment.client.set_experiment_tag(experiment.id, tag, value)


def _leaders(standings: Standings) -> str:
    leaders = []
    for policy, tags in islice(standings.items(), _LEADERS):
        lift = (
            "" if tags["verdict"] == "unsupported" else f" ({markdown_text(tags['lift'][:_BRIEF])})"
        )
        leaders.append(f"**{markdown_text(policy[:_BRIEF])}** {tags['advice']}{lift}")
    return " · ".join(leaders) or "the latest nights are blocked."


def _description(lines: list[str]) -> str:
    """A line for each surface, as many as fit. MLflow shows the first above every page."""
    sizes = accumulate(len(line) + 2 for line in lines)
    fitting = [line for line, size in zip(lines, sizes, strict=True) if size <= _DESCRIPTION_LIMIT]
    closing = (
        "A night's run holds `review.html` and a run for each policy. A trend run has a step a day."
    )
    return "\n\n".join([*sorted(fitting), closing])


def _view(surface: str, metric: str) -> dict[str, object]:
    """The state of MLflow's run page, in the form in which its UI saves one."""
    columns = {f"tags.`{name}`": width for name, width in _WIDTHS.items()}
    own = {"deleted": False, "isGenerated": False}
    line = {"type": "LINE", "xAxisKey": "step", "scaleType": "linear", "lineSmoothness": 0, **own}
    charts = [
        line
        | {"uuid": keys[0], "metricSectionId": "ope", "metricKey": f"{metric}/{keys[0]}"}
        | {"selectedMetricKeys": [f"{metric}/{key}" for key in keys]}
        for keys in (["recommended_lift"], ["recommended", "on_policy"])
    ]
    section = {"uuid": "ope", "name": "Lift, and estimate with A/B arm", "display": True, **own}
    return {
        "searchFilter": f"tags.rank LIKE '%' AND tags.surface = '{surface}'",
        "orderByKey": "tags.`rank`",
        "orderByAsc": True,
        "selectedColumns": list(columns),
        "columnOrder": list(columns),
        "columnWidths": columns,
        "compareRunCharts": charts,
        "compareRunSections": [section | {"columns": 2}],
        "isAccordionReordered": True,
    }
