-- What the Factor filter offers. A filter narrows the dataset that it lists, so no other may share this.
SELECT label AS feature FROM run_features
UNION SELECT '(any)'
ORDER BY 1
