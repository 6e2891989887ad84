"""Turning the book's and the segments' means into rows of the small tables."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mshap_spark.analyses.xper.totals import Means


def book_rows(book: Means, names: Sequence[str], n_permutations: int | None) -> pd.DataFrame:
    gap = book.values[1:].sum()
    shares = book.values[1:] / (gap if abs(gap) > 1e-12 * abs(book.score) else np.nan)
    rows = {
        "feature": [None, *names],
        "value": book.values,
        "std_error": book.errors,
        "share": [np.nan, *shares],
    }
    return pd.DataFrame(rows).assign(
        metric_value=book.score, n_policies=book.n_policies, n_permutations=n_permutations
    )


def segment_rows(segments: Mapping[int, Means], rules: Sequence[str]) -> pd.DataFrame:
    weight = sum(each.weight for each in segments.values())
    return pd.DataFrame(
        each._asdict()
        | {"segment": k, "rule": rules[k - 1], "share": each.weight / weight, "benchmark": each.values[0]}
        for k, each in segments.items()
    ).drop(columns=["values", "errors"])


def segment_feature_rows(
    segments: Mapping[int, Means], names: Sequence[str], profiles: pd.DataFrame
) -> pd.DataFrame:
    rows = (
        {
            "segment": k,
            "pos": j,
            "feature": name,
            "value": each.values[j + 1],
            "std_error": each.errors[j + 1],
        }
        for k, each in segments.items()
        for j, name in enumerate(names)
    )
    return pd.DataFrame(rows).merge(profiles, on=["segment", "pos"])
