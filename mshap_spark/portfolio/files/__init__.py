"""Portfolio files as people save them: CSV, Parquet and workbooks."""
