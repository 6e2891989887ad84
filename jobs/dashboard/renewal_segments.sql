-- The change at renewal for each level that has 1% of the renewals or more, largest rise first.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
)
SELECT COALESCE(n.label, g.feature) AS label, g.level_label AS level, g.n_policies, g.price_before, g.price,
  100 * (g.price - g.price_before) / NULLIF(ABS(g.price_before), 0) AS percent_change,
  g.policy_change, g.rate_change, g.loading_change
FROM complete_renewal_groups g JOIN chosen c ON g.run_id = c.run_id
  LEFT JOIN run_features n ON n.run_id = g.run_id AND n.feature = g.feature
  JOIN complete_renewal_groups r ON r.run_id = g.run_id AND r.grouped_by = 'status' AND r.level = 'renewed'
WHERE g.feature IS NOT NULL AND 100 * g.n_policies >= r.n_policies
ORDER BY percent_change DESC, label, g.level_order
