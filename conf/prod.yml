# The prod target's book. Put your own table, columns and models here; docs/config.md has every key.
name: motor
variables: # The job passes the bundle's own.
  catalog: prod
  schema: pricing
  output_schema: pricing
portfolio:
  table: ${catalog}.${schema}.policies
  id: policy_id
  exposure: exposure
  claim_count: claim_count
  claim_amount: claim_amount
frequency:
  model: models:/${catalog}.${schema}.motor_frequency@champion
  exposure_as: offset
severity:
  model: models:/${catalog}.${schema}.motor_severity@champion
output:
  schema: ${catalog}.${output_schema}
# mlflow:
#   experiment: /Pricing/motor # A folder that the committee may read. By default, the job's own home folder.
# drift:
#   approved_run: "1042" # The run whose factors are in the rating engine.
#   fail_on_alert: true # An alert then holds the run back, and sends the job's failure notice.
