"""Pricing policies with some features set to other values, which is what partial dependence averages.

A `point` is a row of values for those features. The part's levels must be settled, so that the policies
and the points get the same codes.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.links import LINKS
from mshap_spark.models.part import Part
from mshap_spark.models.rows import Rows

_ROWS_AT_ONCE = 2_000


def margins_at(part: Part, policies: pd.DataFrame, points: pd.DataFrame) -> Callable[[Rows], Matrix]:
    """Return a function from n of `part.rows(policies)` to their (n, m) margins at the m points."""
    filler = policies.iloc[[0] * len(points)].drop(columns=list(points))  # A model takes only whole rows.
    others = part.rows(pd.concat([filler.set_axis(points.index), points], axis=1))
    return partial(part.explainer.margins_across, others=others, taken=np.isin(part.features, list(points)))


def partial_dependence(part: Part, background: pd.DataFrame, points: pd.DataFrame) -> Vector:
    """Return the background's mean price at each point."""
    rows, margins = part.rows(background), margins_at(part, background, points)
    pieces = (rows[start : start + _ROWS_AT_ONCE] for start in range(0, len(rows), _ROWS_AT_ONCE))
    totals = [LINKS[part.link].to_response(margins(piece)).sum(axis=0) for piece in pieces]
    return np.sum(totals, axis=0) / len(rows)
