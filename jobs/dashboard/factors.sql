-- What the Coverage, Part and Factor filters offer.
SELECT DISTINCT COALESCE(l.coverage, 'total') AS coverage, l.part, n.label AS feature
FROM complete_relativities l JOIN run_features n ON n.run_id = l.run_id AND n.feature = l.feature
WHERE :book IN ('(any)', l.name)
UNION ALL SELECT 'total', 'premium', '(any)'
