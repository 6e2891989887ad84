-- Each price against the claims. measured_on says whether the figures may be in-sample.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
)
SELECT COALESCE(t.coverage, 'total') AS coverage, t.part, t.model, t.metric, t.value, t.lower_ci, t.upper_ci,
  t.n_claimants, t.measured_on, t.claim_cap
FROM complete_model_metrics t JOIN chosen c ON t.run_id = c.run_id
WHERE COALESCE(t.coverage, 'total') = :coverage AND t.part = :part
ORDER BY t.metric, t.model DESC
