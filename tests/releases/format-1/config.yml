name: frozen
variables: {strict: "false"}
portfolio:
  path: "${as_of}.parquet"
  id: policy_id
  exposure: exposure
  claim_count: claim_count
  claim_amount: claim_amount
  partitions: 1
frequency:
  model: frequency.json
  exposure_as: offset
  levels: {area: [A, B, C]}
severity:
  model: severity.txt
output:
  path: out
mlflow:
  tracking_uri: sqlite:///mlflow.db
report:
  currency: EUR
  log: false
relativities:
  sparse_below: 5
  curves: {age: loess}
drift:
  fail_on_alert: "${strict}"
fidelity: {policies: 20, background: 50}
decomposition: {background: 50}
fairness: {protected: [female]}
surrogate: {folds: 2, max_groups: 4, background: 100, interaction_share: 1}
xper: {segments: 2, two_step: true, compare_run: week1}
