"""The output's Delta tables, views and migrations."""
