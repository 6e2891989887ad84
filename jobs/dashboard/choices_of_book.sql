-- What the Book filter offers. A filter narrows the dataset that it lists, so no other may share this.
SELECT name AS book FROM complete_runs
UNION SELECT '(any)'
ORDER BY 1
