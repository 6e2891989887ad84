-- The change at renewal by level of each feature and kept column, largest rise first.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
)
SELECT COALESCE(n.label, g.feature) AS label, g.level, g.n_policies, g.price_before, g.price,
  100 * (g.price - g.price_before) / NULLIF(ABS(g.price_before), 0) AS percent_change,
  g.policy_change, g.rate_change, g.loading_change
FROM complete_renewal_groups g JOIN chosen c ON g.run_id = c.run_id
  LEFT JOIN run_features n ON n.run_id = g.run_id AND n.feature = g.feature
WHERE g.feature IS NOT NULL
ORDER BY percent_change DESC, label, g.level_order
