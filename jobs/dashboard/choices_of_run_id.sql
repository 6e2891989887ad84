-- What the Run filter offers. A filter narrows the dataset that it lists, so no other may share this.
SELECT run_id FROM complete_runs
UNION SELECT '(any)'
ORDER BY 1
