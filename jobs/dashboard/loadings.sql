-- What each loading adds to the mean price, in order.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
)
SELECT l.position + 1 AS step, l.loading, l.kind, l.value, l.value_column, l.mean_amount, l.n_policies
FROM complete_run_loadings l JOIN chosen c ON l.run_id = c.run_id
ORDER BY step
