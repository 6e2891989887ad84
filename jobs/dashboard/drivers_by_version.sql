-- The same drivers in the newest run of each pair of models that the book has had.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
), versions AS (
  SELECT r.run_id, ROW_NUMBER() OVER (PARTITION BY r.models ORDER BY r.as_of DESC, r.started_at DESC) AS recency
  FROM complete_runs r JOIN chosen c ON r.name = c.name
), main AS (
  SELECT f.feature, n.label FROM complete_feature_importance f JOIN chosen c ON f.run_id = c.run_id
    JOIN run_features n ON n.run_id = f.run_id AND n.feature = f.feature
  WHERE f.part = 'premium' AND f.coverage IS NULL ORDER BY f.mean_abs DESC, f.feature LIMIT 10
)
SELECT f.models, f.run_id, f.feature, m.label, f.mean_abs
FROM complete_feature_importance f JOIN versions v ON f.run_id = v.run_id JOIN main m ON f.feature = m.feature
WHERE f.part = 'premium' AND f.coverage IS NULL AND v.recency = 1
ORDER BY f.feature, f.models
