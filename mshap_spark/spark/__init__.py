"""The SparkSession, and the scan that every pass over the book goes through."""
