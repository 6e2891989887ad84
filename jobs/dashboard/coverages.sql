-- What each coverage adds to the mean premium.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
)
SELECT v.coverage, v.n_policies, v.take_up, v.buyers_premium, v.mean_premium
FROM complete_run_coverages v JOIN chosen c ON v.run_id = c.run_id
ORDER BY v.mean_premium DESC, v.coverage
