-- What the Coverage, Part and Factor filters offer.
SELECT DISTINCT COALESCE(coverage, 'total') AS coverage, part, feature FROM complete_relativities
WHERE :book IN ('(any)', name)
UNION ALL SELECT 'total', 'premium', '(any)'
