-- One policy under the challenger. The mean change and the effects add up to the difference.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
)
SELECT t.premium, t.challenger_premium, t.mean_change, t.label, t.value, t.contribution
FROM challenger_prices_long t JOIN chosen c ON t.run_id = c.run_id
WHERE t.policy_id = :policy_id
ORDER BY ABS(t.contribution) DESC, t.label
