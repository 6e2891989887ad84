-- One rating factor with its intervals: by default, the part's main driver.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
), levels AS (
  SELECT l.*, n.label AS feature_label, DENSE_RANK() OVER (ORDER BY f.mean_abs DESC, l.feature) AS importance
  FROM complete_relativities l JOIN chosen c ON l.run_id = c.run_id
    JOIN complete_feature_importance f ON f.run_id = l.run_id AND f.part = l.part AND f.feature = l.feature
      AND COALESCE(f.coverage, 'total') = :coverage
    JOIN run_features n ON n.run_id = l.run_id AND n.feature = l.feature
  WHERE COALESCE(l.coverage, 'total') = :coverage AND l.part = :part
    AND :feature IN ('(any)', l.feature, n.label)
)
SELECT models, part, feature, feature_label, level, COALESCE(level_label, level) AS level_label, relativity,
  claims_lower_ci, claims_upper_ci, lower_ci, upper_ci, interval_kind,
  agreed_relativity, override_reason, glm_relativity, exposure, is_base, is_sparse,
  -- A chart sorts its labels as text.
  CASE WHEN level_order < 10 THEN '00' WHEN level_order < 100 THEN '0' ELSE '' END
    || level_order || ': ' || COALESCE(level_label, level) AS label
FROM levels
WHERE importance = 1
ORDER BY level_order
