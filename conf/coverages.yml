# A book with two coverages and four loadings. Put your own columns and models here; see docs/coverages.md.
name: motor
portfolio:
  path: policies.parquet
  id: policy_id
  exposure: exposure
coverages:
  property damage:
    frequency: {model: pd_frequency.json, exposure_as: offset}
    severity: {model: pd_severity.json}
    claim_count: pd_claims
    claim_amount: pd_amount
  injury:
    premium: {model: injury_tweedie.json, exposure_as: weight} # One model gives the whole premium.
    claim_amount: injury_amount
    covered: has_injury # Not every policy bought it.
loadings: # In this order. A value is a number or a column.
  - {name: large losses, factor: 1.08}
  - {name: expenses, amount: 35}
  - {name: commission, share: commission_rate}
  - {name: minimum premium, minimum: 120}
output:
  path: out
report:
  currency: EUR
