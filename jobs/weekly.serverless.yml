# The weekly job and its pruning, on serverless compute. See docs/deploying.md.
resources:
  jobs:
    weekly:
      name: mshap-spark weekly
      description: Attributes every policy's premium, then runs each analysis that the config asks for.
      max_concurrent_runs: 1
      queue: {enabled: true}
      tags: &tags {product: mshap-spark, cost_centre: "${var.cost_centre}", target: "${bundle.target}"}
      email_notifications: &notices
        on_failure: ["${var.notify}"]
      parameters:
        - name: run_id # A repair keeps it, and so goes on with the same run.
          default: "{{job.run_id}}"
        - name: as_of # For a backfill, the day that the run stands for, as 2026-10-05.
          default: ""
      environments: &compute
        - environment_key: default
          spec:
            environment_version: "5"
            dependencies:
              - -r ${workspace.file_path}/jobs/requirements.txt
              - ../dist/*.whl
      tasks:
        - &task
          task_key: finish # Each task runs the stage that it is named after. This one runs all that is left.
          environment_key: default
          max_retries: 2
          min_retry_interval_millis: 300000
          timeout_seconds: 21600
          python_wheel_task:
            package_name: mshap_spark
            entry_point: mshap-spark
            parameters:
              - run
              - ${workspace.file_path}/conf/${bundle.target}.yml
              - --run-id={{job.parameters.run_id}}
              - --stages={{task.name}}
              - --as-of={{job.parameters.as_of}}
              - --skip-complete
              - --var=catalog=${var.catalog}
              - --var=schema=${var.schema}
              - --var=output_schema=${var.output_schema}
    prune:
      name: mshap-spark prune
      description: Drops old runs' per-policy rows, and compacts the tables.
      schedule: {quartz_cron_expression: "0 0 5 ? * SUN", timezone_id: UTC}
      tags: *tags
      email_notifications: *notices
      environments: *compute
      tasks:
        - <<: *task
          task_key: prune
          python_wheel_task:
            package_name: mshap_spark
            entry_point: mshap-spark
            parameters:
              - prune
              - ${workspace.file_path}/conf/${bundle.target}.yml
              - --keep=${var.keep}
              - --var=catalog=${var.catalog}
              - --var=schema=${var.schema}
              - --var=output_schema=${var.output_schema}

# python -m jobs.tasks writes what follows, from each target's config.
targets:
  dev:
    resources:
      jobs:
        weekly:
          schedule: {quartz_cron_expression: "${var.cron}", timezone_id: UTC, pause_status: "${var.pause}"}
          tasks:
            - {<<: *task, task_key: start}
            - {<<: *task, task_key: parts, depends_on: [{task_key: start}]}
            - {<<: *task, task_key: combine, depends_on: [{task_key: parts}]}
            - {<<: *task, task_key: relativities, depends_on: [{task_key: combine}]}
            - {<<: *task, task_key: drift, depends_on: [{task_key: relativities}]}
            - {task_key: finish, depends_on: [{task_key: drift}]}
  prod:
    resources:
      jobs:
        weekly:
          schedule: {quartz_cron_expression: "${var.cron}", timezone_id: UTC, pause_status: "${var.pause}"}
          tasks:
            - {<<: *task, task_key: start}
            - {<<: *task, task_key: parts, depends_on: [{task_key: start}]}
            - {<<: *task, task_key: combine, depends_on: [{task_key: parts}]}
            - {<<: *task, task_key: relativities, depends_on: [{task_key: combine}]}
            - {<<: *task, task_key: drift, depends_on: [{task_key: relativities}]}
            - {task_key: finish, depends_on: [{task_key: drift}]}
