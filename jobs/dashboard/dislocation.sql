-- The policies by how far their total premium would move.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
)
SELECT SUBSTR(CAST(100 + ROW_NUMBER() OVER (ORDER BY COALESCE(t.change_from, -1)) AS VARCHAR(3)), 2) || ': '
    || COALESCE(CAST(CAST(ROUND(100 * t.change_from) AS INT) AS VARCHAR(4)) || '%', 'under')
    || COALESCE(CASE WHEN t.change_from IS NULL THEN ' ' ELSE ' to ' END
      || CAST(CAST(ROUND(100 * t.change_to) AS INT) AS VARCHAR(4)) || '%', ' or more') AS band,
  t.n_policies, t.n_policies_same_total, t.moving_to
FROM complete_dislocation t JOIN chosen c ON t.run_id = c.run_id
ORDER BY band
