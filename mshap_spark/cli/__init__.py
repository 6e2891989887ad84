"""The command line."""

from mshap_spark.cli.commands import app, main

__all__ = ["app", "main"]
