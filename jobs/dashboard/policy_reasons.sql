-- One policy's reasons, with each group of features as one.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
)
SELECT DISTINCT r.policy_id, r.premium, r.rank, r.reason, r.amount
FROM reasons r JOIN chosen c ON r.run_id = c.run_id
WHERE r.policy_id = :policy_id
ORDER BY premium, rank
