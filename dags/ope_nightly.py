"""### Nightly off-policy evaluation

Estimates what each candidate policy would have earned on one day's log, and logs it to MLflow.
A scheduled run evaluates the day that has just closed. To evaluate another day, or the same one
again, trigger a run with `day`: it replaces that night's result.

#### When a task is red

The last error in its log gives the reason.

- **wait_for_logs**: the logs, or the marker, did not come in time. Once they have, clear the task.
- **extract**, with no retry: the input is not as the config declares it, or the day is empty.
  `ope check CONFIG` shows the same fault. Mend it and clear the task.
- **validate**, with no retry: *the gate blocked the night*, because its log cannot be trusted.
  The link "MLflow run" leads to the checks. The night counts in no result. Mend the log and
  clear **extract**; marking the task as a success does not get past the gate.
- **fit**, **estimate** or **track**, after retries: Spark, the store or MLflow is in trouble.
  Clear the task when it is back. Finished steps are not computed again.
- **late_data**: an earlier night got late rows or its clicks are in, and it now fails.
  Tonight's result stands.

A policy that is `unsupported`, or fails alone, does not fail the run: see its MLflow run.
"""

from airflow.sdk import DAG, BaseOperator, CronDataIntervalTimetable, Param, chain

from ope_jobs.airflow.defaults import task_defaults
from ope_jobs.airflow.operators import (
    ExpireSlates,
    LateData,
    NightStep,
    WaitForLogs,
    WaitForTurn,
    nights_asset,
)
from ope_jobs.airflow.surfaces import Surface, find_surfaces
from ope_jobs.base.days import day_bounds

SPARK_STEPS = {
    "extract": "Joins the day's impressions, clicks and candidates into slates.",
    "validate": "The gate: tests the propensities and each policy's support.",
    "fit": "Fits the reward model on a sample of the slates.",
    "estimate": "Applies every estimator to every slate, and stores the night's result.",
}


def nightly(surface: Surface) -> DAG:
    config, schedule = surface.config, surface.config.schedule
    day = Param(
        None,
        type=["null", "string"],
        format="date",
        title="Day",
        description=f"A day in {config.timezone}. Default: the last closed one.",
    )
    with DAG(
        f"ope_nightly_{config.name}",
        description=f"Off-policy estimates for {config.name}, a day at a time",
        doc_md=__doc__,
        # An interval is one local day, so a backfill's dates are the days that it evaluates.
        schedule=CronDataIntervalTimetable("0 0 * * *", config.timezone),
        start_date=day_bounds(schedule.start, config.timezone)[0] if schedule.start else None,
        catchup=schedule.start is not None,
        # Runs that wait for a long click window must not keep the next day's from starting.
        max_active_runs=(config.settling_time + schedule.timeout).days + 3,
        params={"day": day},
        default_args=task_defaults(config),
        tags={"slate-ope", config.name},
    ) as dag:
        waits: list[BaseOperator] = [
            WaitForLogs(
                task_id="wait_for_logs",
                surface=surface,
                doc_md="Waits for the click window to close and for the day's files to exist.",
            )
        ]
        if schedule.start:
            turn = "When catching up, waits for the earlier nights whose logs have come."
            waits.append(WaitForTurn(task_id="wait_for_turn", surface=surface, doc_md=turn))
        steps = [
            NightStep(task_id=name, surface=surface, pool=schedule.pool, doc_md=summary)
            for name, summary in SPARK_STEPS.items()
        ]
        track = NightStep(
            task_id="track",
            surface=surface,
            outlets=[nights_asset(config)],
            doc_md="Logs the night to MLflow, in place of its earlier runs.",
        )
        late = LateData(
            task_id="late_data",
            surface=surface,
            pool=schedule.pool,
            trigger_rule="all_done",
            doc_md="Evaluates recent nights again if rows came late, however tonight went.",
        )
        # A run takes its state from its last tasks, so this one carries a step's failure to it.
        expire = ExpireSlates(
            task_id="expire_slates",
            surface=surface,
            doc_md="Removes slates older than `store.keep_days`. Results stay.",
        )
        chain(*waits, *steps, track, [late, expire])
    return dag


for found in find_surfaces()[0]:
    nightly(found)
