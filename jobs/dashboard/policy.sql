-- One policy's contributions, largest first. Rows that share an id are told apart by their premium.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
)
SELECT DISTINCT a.models, a.policy_id, a.expected_value, a.premium, a.feature, a.label AS feature_label, a.value,
  a.contribution, ABS(a.contribution) AS size,
  a.label || ' = ' || COALESCE(a.value, '(missing)') AS label,
  'premium ' || ROUND(a.premium, 2) AS priced_at
FROM attributions_long a JOIN chosen c ON a.run_id = c.run_id
WHERE a.policy_id = :policy_id
ORDER BY premium, size DESC, feature
