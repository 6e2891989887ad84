"""An Airflow 3 DAG that starts the Databricks job once a week, and waits for it. See docs/deploying.md.

It needs apache-airflow-providers-databricks, and the connection `databricks_default`. The Airflow Variable
`mshap_job_id` is the job's id.
"""

from datetime import UTC, datetime

from airflow.providers.databricks.operators.databricks import DatabricksRunNowOperator
from airflow.sdk import DAG

try:
    from airflow.sdk import CronTriggerTimetable
except ImportError:  # Before Airflow 3.2.
    from airflow.timetables.trigger import CronTriggerTimetable

# A cleared task and a backfill of one week share this moment, and so the run id. A complete run is skipped.
MOMENT = "(dag_run.logical_date or dag_run.run_after)"

with DAG(
    "mshap_weekly_on_databricks",
    description="Starts the mshap-spark job on Databricks.",
    schedule=CronTriggerTimetable("0 5 * * MON", timezone="UTC"),
    start_date=datetime(2026, 1, 1, tzinfo=UTC),
    catchup=False,
    max_active_runs=1,
    tags=["pricing"],
):
    DatabricksRunNowOperator(
        task_id="weekly",
        job_id="{{ var.value.mshap_job_id }}",
        job_parameters={
            "run_id": "{{ dag.dag_id }}-{{ " + MOMENT + ".strftime('%Y%m%d-%H%M%S') }}",
            "as_of": "{{ " + MOMENT + ".strftime('%Y-%m-%d') }}",
        },
        retries=0,  # The job retries its own tasks.
    )
