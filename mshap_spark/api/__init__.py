"""The Python functions that work on Spark DataFrames: `attribute` and `query`."""
