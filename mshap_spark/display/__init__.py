"""The terminal, charts, the blocks of a page and the sheets of a workbook."""
