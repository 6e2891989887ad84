-- The premium's main drivers, in currency.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
)
SELECT f.models, f.feature, n.label, f.mean_abs, f.mean_positive, f.mean_negative
FROM complete_feature_importance f JOIN chosen c ON f.run_id = c.run_id
  JOIN run_features n ON n.run_id = f.run_id AND n.feature = f.feature
WHERE f.part = 'premium' AND f.coverage IS NULL
ORDER BY f.mean_abs DESC, f.feature
LIMIT 20
