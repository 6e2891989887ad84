-- Runs that are going, killed or failed, or whose repeat failed. The views lack the first three.
SELECT name AS book, as_of, run_id, status, frequency_version, severity_version, model_names, error
FROM runs
WHERE (status <> 'complete' OR error IS NOT NULL) AND :book IN ('(any)', name)
ORDER BY as_of DESC, run_id DESC
