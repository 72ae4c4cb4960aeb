"""What makes MLflow's run table readable: names that say the result, and a saved view."""

import json
from typing import TYPE_CHECKING

from ope_jobs.config import Config
from ope_jobs.review.decisions import ADVICE
from ope_jobs.review.headline import Document
from ope_jobs.review.page.words import Lifts, where

if TYPE_CHECKING:
    from mlflow import MlflowClient

_VIEW = "leaderboard"
VIEW_TAG = f"mlflow.sharedViewState.{_VIEW}"
_COLUMNS = ("advice", "lift", "interval", "guardrails", "window")
_NAME_LIMIT = 150  # MLflow stores 250 characters of a run's name


def view_path(experiment: str) -> str:
    """The leaderboard's place in the MLflow UI."""
    return f"#/experiments/{experiment}/runs?viewStateShareKey={_VIEW}"


def summary(decision: Document) -> str:
    """A run's name, which is all that MLflow shows until someone picks columns."""
    lift = "" if decision["verdict"] == "unsupported" else Lifts.of([decision]).texts(decision)[0]
    broken = ", breaks a guardrail" * (decision["advice"] == "guardrail_broken")
    return (
        " ".join(filter(None, [decision["policy"][:_NAME_LIMIT], lift, decision["verdict"]]))
        + broken
    )


def standing(decision: Document, guardrails: list[Document]) -> dict[str, str]:
    """A decision as tags."""
    lift, interval = Lifts.of([decision]).texts(decision)
    own = where(guardrails, policy=decision["policy"])
    return {
        "verdict": decision["verdict"],
        "advice": ADVICE[decision["advice"]],
        "lift": f"{lift} {decision['metric']}",
        "interval": interval,
        "guardrails": ", ".join(f"{row['metric']} {row['status']}" for row in own) or "none",
    }


def save_view(client: "MlflowClient", experiment: str, config: Config) -> None:
    """Tags that are there already stay, so a team's own description is safe."""
    view = {
        "searchFilter": "tags.rank LIKE '%'",
        "orderByKey": "tags.`rank`",
        "orderByAsc": True,
        "selectedColumns": [f"tags.`{name}`" for name in _COLUMNS],
    }
    wanted = {
        "mlflow.experimentKind": "custom_model_development",  # opens on runs, not on traces
        VIEW_TAG: json.dumps(view),
        "mlflow.note.content": (
            f"Off-policy estimates for `{config.name}`: [open the leaderboard]"
            f"({view_path(experiment)}). A night's run holds `review.html` and a run for each "
            "candidate. A trend run charts one candidate by day."
        ),
    }
    present = client.get_experiment(experiment).tags
    for key in wanted.keys() - present.keys():
        client.set_experiment_tag(experiment, key, wanted[key])
