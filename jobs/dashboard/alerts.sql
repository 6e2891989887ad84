-- The run's drift alerts.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
)
SELECT d.models, d.against, d.against_run_id, e.models AS against_models, d.metric, d.part, d.feature, n.label,
  d.level, d.coverage, d.value, d.threshold, d.message
FROM complete_drift d JOIN chosen c ON d.run_id = c.run_id
  LEFT JOIN complete_runs e ON e.run_id = d.against_run_id
  LEFT JOIN run_features n ON n.run_id = d.run_id AND n.feature = d.feature
WHERE d.alert
ORDER BY d.against DESC, d.metric, d.part, d.feature, d.level
