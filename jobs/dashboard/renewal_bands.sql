-- How far the renewing policies move. Each policy counts once.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
)
SELECT g.level_order || ': ' || g.level AS band, g.n_policies, g.price_before, g.price, g.policy_change,
  g.rate_change, g.loading_change
FROM complete_renewal_groups g JOIN chosen c ON g.run_id = c.run_id
WHERE g.grouped_by = 'change'
ORDER BY g.level_order
