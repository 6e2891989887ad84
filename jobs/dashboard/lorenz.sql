-- Each model's Lorenz curve.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
)
SELECT t.model || ', ' || t.measured_on AS model, t.exposure_share, t.actual_share
FROM complete_lorenz_curve t JOIN chosen c ON t.run_id = c.run_id
WHERE COALESCE(t.coverage, 'total') = :coverage AND t.part = :part
ORDER BY 1, 2, 3
