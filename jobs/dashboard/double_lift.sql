-- Rates in bins of challenger over champion. Each price is scaled to the claims' total.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
)
SELECT t.bin, t.actual / t.exposure AS actual,
  t.champion / t.exposure * SUM(t.actual) OVER () / NULLIF(SUM(t.champion) OVER (), 0) AS champion,
  t.challenger / t.exposure * SUM(t.actual) OVER () / NULLIF(SUM(t.challenger) OVER (), 0) AS challenger
FROM complete_double_lift t JOIN chosen c ON t.run_id = c.run_id
WHERE COALESCE(t.coverage, 'total') = :coverage AND t.part = :part AND t.exposure > 0
ORDER BY t.bin
