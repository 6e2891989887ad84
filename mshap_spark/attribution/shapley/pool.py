"""Draw a large sample of a book to the driver, and price it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from mshap_spark.arrays import Vector
from mshap_spark.attribution.shapley.background import Background
from mshap_spark.models.game import prices_at
from mshap_spark.models.part import Part
from mshap_spark.parts import premium_of
from mshap_spark.portfolio.features import named_features
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.spark.sampling import draw_sample, numbered_copies, row_key

_MOST_ROWS, _MOST_CELLS = 200_000, 5_000_000


def draw_pool(
    book: Portfolio, n_policies: int, mean_by: str, seed: int, most: int = _MOST_ROWS
) -> Background:
    """Return policies in a random order. The book's ids, order and partitions do not change it."""
    weight = book.role("exposure", 1.0) if mean_by == "exposure" else F.lit(1.0)
    rows = numbered_copies(book.columns.frame.select(weight.alias("weight"), *book.feature_columns()))
    rank = F.xxhash64(row_key([F.col(name) for name in rows.columns]), F.lit(f"shapley {seed}"))
    drawn = draw_sample(rows, rank, min(most, _MOST_CELLS // len(book.features)), n_policies)
    frame, weights = named_features(drawn, book.features), drawn["weight"].to_numpy()
    if not weights.any():  # A coverage whose buyers have no exposure.
        weights = np.ones(len(frame))
    return Background(frame, weights / weights.sum(), _premium(list(book.parts.values()), frame))


def _premium(parts: Sequence[Part], frame: pd.DataFrame) -> Vector:
    return premium_of(prices_at(parts, [part.explainer.predict_margins(part.rows(frame)) for part in parts]))
