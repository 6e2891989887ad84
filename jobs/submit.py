"""The command line as a script, which is what spark-submit takes. See docs/deploying.md."""

from mshap_spark.cli.commands import main

main()
