-- What the Coverage filter offers. A filter narrows the dataset that it lists, so no other may share this.
SELECT COALESCE(coverage, 'total') AS coverage FROM complete_feature_importance
UNION SELECT 'total'
ORDER BY 1
