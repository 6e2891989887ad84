"""How many Spark tasks a pass gets."""

from pyspark.sql import SparkSession


def cluster_width(spark: SparkSession) -> int:
    """Return the number of tasks that keeps the cluster busy. Serverless does not tell its cores."""
    setting = str(spark.conf.get("spark.sql.shuffle.partitions"))
    return int(setting) if setting.isdigit() else 200  # Databricks may say "auto".
