-- What the Models filter offers. A filter narrows the dataset that it lists, so no other may share this.
SELECT models FROM complete_runs
UNION SELECT '(any)'
ORDER BY 1
