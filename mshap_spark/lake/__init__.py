"""Spark, the portfolio, the Delta tables and MLflow lineage."""
