"""What makes MLflow's run table readable: names that say the result, and a saved view."""

import json
from collections.abc import Mapping
from itertools import islice
from typing import TYPE_CHECKING

from ope_jobs.base.documents import where
from ope_jobs.config import Config
from ope_jobs.night.track.names import safe_name
from ope_jobs.results.guardrails import Guardrail
from ope_jobs.review.decisions import ADVICE, Decision
from ope_jobs.review.page import markdown_text
from ope_jobs.review.page.words import Lifts

if TYPE_CHECKING:
    from mlflow import MlflowClient

Standings = Mapping[str, Mapping[str, str]]
"""By policy, the best first: its decision as tags."""

_DESCRIPTION = "mlflow.note.content"
_LEADERS, _BRIEF = 4, 60
_VIEW = "leaderboard"
VIEW_TAG = f"mlflow.sharedViewState.{_VIEW}"
_WIDTHS = {
    "advice": 210,
    "lift": 130,
    "interval": 160,
    "evidence": 110,
    "guardrails": 150,
    "window": 230,
}
_NAME_LIMIT = 150  # MLflow stores 250 characters of a run's name


def view_path(experiment: str) -> str:
    """The leaderboard's place in the MLflow UI."""
    return (
        f"#/experiments/{experiment}/runs?viewStateShareKey={_VIEW}&workflowType=machine_learning"
    )


def summary(decision: Decision) -> str:
    """A run's name, which is all that MLflow shows until someone picks columns."""
    lift = "" if decision.verdict == "unsupported" else Lifts.of([decision]).texts(decision)[0]
    broken = ", breaks a guardrail" * (decision.advice == "guardrail_broken")
    return " ".join(filter(None, [decision.policy[:_NAME_LIMIT], lift, decision.verdict])) + broken


def standing(decision: Decision, guardrails: list[Guardrail]) -> dict[str, str]:
    """A decision as tags."""
    lift, interval = Lifts.of([decision]).texts(decision)
    own = where(guardrails, policy=decision.policy)
    return {
        "verdict": decision.verdict,
        "advice": ADVICE[decision.advice],
        "lift": f"{lift} {decision.metric}",
        "interval": interval,
        "evidence": decision.evidence or "none",
        "guardrails": ", ".join(f"{row.metric} {row.status}" for row in own) or "none",
    }


def publish_leaderboard(
    client: "MlflowClient", experiment: str, config: Config, standings: Standings
) -> None:
    """The saved view, and the standings in the description, unless a team has written its own."""
    found = client.get_experiment(experiment)
    view = json.dumps(_view(safe_name(config.primary_metric)))
    saved = {"name": "Leaderboard", "createdAt": found.creation_time or 0, "state": view}
    wanted = {VIEW_TAG: json.dumps(saved)}
    link = f"[Leaderboard]({view_path(experiment)})"
    if (found.tags.get(_DESCRIPTION) or link).startswith(link):
        wanted[_DESCRIPTION] = f"{link}: {_description(standings)}"
    for key, value in wanted.items() - found.tags.items():
        client.set_experiment_tag(experiment, key, value)


def _description(standings: Standings) -> str:
    """MLflow shows its first line above every page of the experiment."""
    leaders = (
        f"**{markdown_text(policy[:_BRIEF])}** {tags['advice']}"
        + f" ({markdown_text(tags['lift'][:_BRIEF])})" * (tags["verdict"] != "unsupported")
        for policy, tags in islice(standings.items(), _LEADERS)
    )
    return (
        f"{' · '.join(leaders) or 'the latest nights are blocked.'}\n\nA night's run holds "
        "`review.html` and a run for each candidate. A trend run has one step a day."
    )


def _view(metric: str) -> dict[str, object]:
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
        "searchFilter": "tags.rank LIKE '%'",
        "orderByKey": "tags.`rank`",
        "orderByAsc": True,
        "selectedColumns": list(columns),
        "columnOrder": list(columns),
        "columnWidths": columns,
        "compareRunCharts": charts,
        "compareRunSections": [section | {"columns": 2}],
        "isAccordionReordered": True,
    }
