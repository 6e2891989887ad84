"""Spark's spelling of the operations that a formula may share with NumPy. See `stats.outcomes`."""

from pyspark.sql import functions as F

from mshap_spark.stats.outcomes import Engine

SPARK = Engine(lambda column: column.isNotNull(), lambda test, yes, no: F.when(test, yes).otherwise(no))
