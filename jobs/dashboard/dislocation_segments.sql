-- The change in total premium for each level that has 1% of the policies or more, largest rise first.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
)
SELECT COALESCE(n.label, t.feature, 'The whole book') AS label, t.level_label AS level, t.n_policies, 100 * t.change AS percent_change,
  100 * t.change_same_total AS percent_same_total, t.moving_to
FROM complete_dislocation_segments t JOIN chosen c ON t.run_id = c.run_id
  LEFT JOIN run_features n ON n.run_id = t.run_id AND n.feature = t.feature
WHERE 100 * t.n_policies >= c.n_policies AND t.change IS NOT NULL
ORDER BY percent_change DESC, label, t.level_order
