"""A run's record and states, its writes, and its MLflow lineage."""
