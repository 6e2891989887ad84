from mshap_spark.cli.commands import main

main()
