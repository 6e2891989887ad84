-- The champion's actual over expected at every level. The gaps that are beyond chance come first.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
)
SELECT COALESCE(n.label, t.feature) AS label, t.level_label AS level, t.exposure, t.actual, t.expected,
  t.actual / NULLIF(t.expected, 0) AS ratio, t.lower_ci / NULLIF(t.expected, 0) AS lower_ci,
  t.upper_ci / NULLIF(t.expected, 0) AS upper_ci, t.is_flagged, t.measured_on
FROM complete_actual_vs_expected t JOIN chosen c ON t.run_id = c.run_id
  LEFT JOIN run_features n ON n.run_id = t.run_id AND n.feature = t.feature
WHERE COALESCE(t.coverage, 'total') = :coverage AND t.part = :part AND t.model = 'champion'
ORDER BY t.is_flagged DESC, ABS(COALESCE(t.z_score, 0)) DESC, label, t.level_order
