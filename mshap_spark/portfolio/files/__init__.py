"""Read a portfolio from CSV, Parquet or Excel files. `portfolio/source.py` calls these steps in order.

1. `delta_paths` checks whether the path is a Delta table, which Spark reads by itself.
2. `listing` lists the files at the path, each as a `DataFile` (`data_files`).
3. `folders` chooses those that hold policies.
4. For CSV and Excel (`workbooks`), `csv_files` works out how they were saved: the header (`dialect`), then
   what needs whole columns (`csv_columns`, `totals`). `csv_rows` reads the rows, as text.
   For Parquet, `parquet_files` reads the rows, with the types that `footers` finds.
5. `partitions` adds the columns in folder names such as year=2025.

`small_file` takes the same steps on a file of quotes, with no Spark.
`read_errors` rewords any error from Spark for the user.
"""
