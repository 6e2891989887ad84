-- What the Part filter offers. A filter narrows the dataset that it lists, so no other may share this.
SELECT part FROM complete_feature_importance
UNION SELECT 'premium'
ORDER BY 1
