"""`load_explainer`: explain new policies against a published run, with no Spark."""
