-- Who renewed, who is new and who lapsed.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
)
SELECT g.against_run_id, g.level AS status, g.n_policies, g.n_rising, g.n_falling, g.price_before, g.price
FROM complete_renewal_groups g JOIN chosen c ON g.run_id = c.run_id
WHERE g.grouped_by = 'status'
ORDER BY g.level_order
