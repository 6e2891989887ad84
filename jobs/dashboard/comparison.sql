-- The challenger against the champion, on the same policies. The metric that decides comes first.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
)
SELECT t.metric, t.champion, t.challenger, t.difference, t.lower_ci, t.upper_ci, t.verdict, t.decides, t.measured_on
FROM complete_model_comparison t JOIN chosen c ON t.run_id = c.run_id
WHERE COALESCE(t.coverage, 'total') = :coverage AND t.part = :part
ORDER BY t.decides DESC, t.metric
