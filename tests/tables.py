"""Holding one output's tables to another's."""

import numpy as np
import pandas as pd

from mshap_spark.analyses.registry import all_tables

_OF_THE_ATTEMPT = ["run_id", "as_of", "started_at", "finished_at", "mlflow_run_id", "state"]
_OF_EVERY_RUN = [table for table in all_tables() if not table.on_demand]
_KEYS = ["policy_id", "coverage", "stage", "check", "part", "feature", "level", "metric"]


def assert_same_tables(found, expected, tables=_OF_EVERY_RUN, rtol=1e-7):
    """Each is a function from a table's name to one run's rows. Sums may differ in their last digits."""
    for table in tables:
        ours, theirs = (_in_order(read(table.name)) for read in (found, expected))
        assert len(ours) == len(theirs), table.name
        assert len(ours) or table.name == "drift" or table.on_demand
        for field in (each for each in table.fields if each.name in theirs and len(ours)):
            a, b = ours[field.name], theirs[field.name]
            if "double" in field.type:
                a, b = (np.array(list(_numbers(each)), float) for each in (a, b))
                np.testing.assert_allclose(a, b, rtol, rtol / 100, err_msg=f"{table.name}.{field.name}")
            elif field.name != "message":  # It quotes those digits.
                assert list(map(str, a)) == list(map(str, b)), f"{table.name}.{field.name}"


def _numbers(values):
    for each in values:
        if isinstance(each, np.ndarray):
            yield from each.tolist() if each.dtype != object else _numbers(each)
        else:
            yield each


def _in_order(rows: pd.DataFrame):
    rows = rows.drop(columns=_OF_THE_ATTEMPT, errors="ignore")
    keys = [key for key in [*_KEYS, "value"] if key in rows]
    return rows.sort_values(keys, kind="stable", ignore_index=True) if keys else rows
