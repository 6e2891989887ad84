-- The champion's lift: actual and expected rates in bins of equal exposure, cheapest first.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
)
SELECT t.bin, t.actual / t.exposure AS actual, t.expected / t.exposure AS expected,
  t.lower_ci / t.exposure AS lower_ci, t.upper_ci / t.exposure AS upper_ci, t.measured_on
FROM complete_lift t JOIN chosen c ON t.run_id = c.run_id
WHERE COALESCE(t.coverage, 'total') = :coverage AND t.part = :part AND t.model = 'champion' AND t.exposure > 0
ORDER BY t.bin
