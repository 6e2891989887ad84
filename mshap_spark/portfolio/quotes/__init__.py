"""Read and check a DataFrame of quotes with no Spark, as `start` reads and checks a book.

`cells` converts the columns, `reader` finds the faults, and `rules` applies the user's expectations.
"""
