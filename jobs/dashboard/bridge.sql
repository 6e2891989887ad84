-- Why the mean premium moved, in currency. Against each other run, the steps add up to the change.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
)
SELECT d.models, d.against, d.against_run_id, d.value,
  COALESCE(d.coverage || ', ', '') || CASE d.metric
    WHEN 'bridge_coverage' THEN CASE WHEN d.value_before = 0 THEN 'added' ELSE 'dropped' END
    WHEN 'bridge_mix' THEN COALESCE(n.label, d.feature) || ': mix'
    WHEN 'bridge_model' THEN COALESCE(n.label, d.feature, 'base rate') || ': model'
    ELSE COALESCE(n.label, d.feature, 'base values') || ': mix and model' END AS step
FROM complete_drift d JOIN chosen c ON d.run_id = c.run_id
  LEFT JOIN run_features n ON n.run_id = d.run_id AND n.feature = d.feature
WHERE d.metric IN ('bridge_mix', 'bridge_model', 'bridge_both', 'bridge_coverage')
ORDER BY d.against DESC, step
