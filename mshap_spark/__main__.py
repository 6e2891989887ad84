from mshap_spark.cli import main

main()
