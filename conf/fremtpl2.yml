# The book and models that examples/fremtpl2.py makes. Relative paths start at this file's folder.
name: fremtpl2
portfolio:
  path: ../fremtpl2/policies.parquet
  id: IDpol
  exposure: Exposure
  claim_count: ClaimNb
  claim_amount: ClaimAmount
frequency:
  model: models:/fremtpl2_frequency@champion
  exposure_as: offset
severity:
  model: models:/fremtpl2_severity@champion
output:
  path: ../fremtpl2/out
mlflow:
  tracking_uri: sqlite:///../fremtpl2/mlflow.db
