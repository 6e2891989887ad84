-- One policy's coverages and loadings, which add up to its price. If the id repeats, all its rows show.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
)
SELECT 0 AS step, 'coverage' AS kind, a.coverage AS item, a.premium AS amount
FROM complete_coverage_attributions a JOIN chosen c ON a.run_id = c.run_id
WHERE a.policy_id = :policy_id AND a.is_covered
UNION ALL
SELECT 0, 'premium', 'risk premium', p.premium
FROM complete_prices p JOIN chosen c ON p.run_id = c.run_id
WHERE p.policy_id = :policy_id AND c.coverage_names IS NULL
UNION ALL
SELECT p.position + 1, 'loading', p.loading, p.amount
FROM prices_long p JOIN chosen c ON p.run_id = c.run_id
WHERE p.policy_id = :policy_id
ORDER BY step, item
