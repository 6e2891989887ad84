"""`attribute`: mSHAP on a Spark DataFrame, which writes no tables."""
