# See docs/deploying.md.
bundle:
  name: mshap-spark
  databricks_cli_version: ">= 0.297.0"

include:
  - jobs/weekly.serverless.yml # Or jobs/weekly.cluster.yml, in its place.
  - jobs/dashboard.yml

artifacts:
  wheel:
    type: whl
    path: .
    dynamic_version: true # Else serverless keeps the last wheel of this version.
    build: python3 -m pip wheel --no-deps --wheel-dir dist .

sync:
  exclude: [tests, benchmarks]

variables:
  catalog:
    description: The catalog that holds the portfolio, the models and the output.
  schema:
    description: The schema in that catalog that holds the portfolio and the models.
    default: pricing
  output_schema:
    description: The schema that the tables and views are written to.
    default: ${var.schema}
  warehouse_id:
    description: The SQL warehouse that serves the dashboard.
  notify:
    description: The address that is told when the job fails.
  owners:
    description: The group that manages the production job and dashboard.
  cost_centre:
    description: A tag on the jobs, for the bill.
    default: pricing
  cron:
    description: When the job runs, in Quartz's syntax and in UTC.
    default: 0 0 5 ? * MON
  pause:
    description: PAUSED, if Airflow starts the job and its own schedule must not.
    default: UNPAUSED
  keep:
    description: How many of the newest runs keep their per-policy rows when the old ones are pruned.
    default: 4
  node_type:
    description: For the cluster variant, a machine type of your cloud. Each core needs about 4 GB.
    default: m6id.2xlarge
  workers:
    description: For the cluster variant, how many of those do the work.
    default: 2

targets:
  dev:
    default: true
    mode: development # Names get your prefix, and the schedule is paused.
    variables:
      catalog: dev
      output_schema: ${var.schema}_${workspace.current_user.short_name} # Each developer has one.
      notify: ${workspace.current_user.userName}
      pause: PAUSED
      owners: nobody # Only prod uses it.
  prod:
    mode: production
    workspace:
      # One place, whoever deploys: two jobs on one book would each be compared with the other.
      root_path: /Workspace/Production/.bundle/${bundle.name}
    permissions:
      - {group_name: "${var.owners}", level: CAN_MANAGE}
    # run_as: {service_principal_name: its application id}
    variables:
      catalog: prod
