"""### Pre-launch review

Writes the review page from stored nights, into the store and into MLflow. The link "MLflow run"
on the task leads to it, under Artifacts. No log is read and no Spark job runs.

Trigger it with `from` and `to`, or with `day`. With none of them it covers the longest of
`review.windows`, up to the latest stored night.

#### When the task is red

- **"... is not cleared"**: the run named a `policy`, and that policy is not `better` with its
  guardrails held, on recent nights and under today's config. The page was written, and says why.
- **No stored or finished night**: run or backfill the nightly DAG for those days first.
"""

from airflow.sdk import DAG, Param

from ope_jobs.airflow.defaults import task_defaults
from ope_jobs.airflow.operators import WriteReview
from ope_jobs.airflow.surfaces import Surface, find_surfaces


def day(title: str) -> Param:
    return Param(None, type=["null", "string"], format="date", title=title)


def review(surface: Surface) -> DAG:
    config = surface.config
    policy = Param(
        None,
        type=["null", "string"],
        title="Required policy",
        description="Fail unless this policy is better, with its guardrails held.",
        examples=list(config.targets),
    )
    with DAG(
        f"ope_review_{config.name}",
        description=f"The review page for {config.name}, on demand",
        doc_md=__doc__,
        schedule=None,
        params={
            "from": day("First day"),
            "to": day("Last day"),
            "day": day("Or one day"),
            "policy": policy,
        },
        default_args=task_defaults(config),
        is_paused_upon_creation=False,
        tags={"slate-ope", config.name},
    ) as dag:
        WriteReview(task_id="review", surface=surface)
    return dag


for found in find_surfaces()[0]:
    review(found)
