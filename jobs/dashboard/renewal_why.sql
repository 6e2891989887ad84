-- Why the renewals' mean price moved. The amounts add up to that change.
WITH chosen AS (
  SELECT * FROM complete_runs WHERE :book IN ('(any)', name) AND :models IN ('(any)', models)
    AND :run_id IN ('(any)', run_id) ORDER BY as_of DESC, started_at DESC, run_id DESC LIMIT 1
)
SELECT * FROM (
  SELECT n.reason, SUM(d.contribution) AS amount
  FROM complete_renewal_drivers d JOIN chosen c ON d.run_id = c.run_id
    JOIN run_features n ON n.run_id = d.run_id AND n.feature = d.feature
  WHERE d.band IS NULL
  GROUP BY n.reason
  UNION ALL
  SELECT s.reason, CASE s.reason WHEN 'New rates' THEN g.rate_change ELSE g.loading_change END
  FROM complete_renewal_groups g JOIN chosen c ON g.run_id = c.run_id
    CROSS JOIN (SELECT 'New rates' AS reason UNION ALL SELECT 'Loadings') s
  WHERE g.grouped_by = 'status' AND g.level = 'renewed'
) steps
WHERE amount <> 0
ORDER BY amount DESC, reason
