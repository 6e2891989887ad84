"""One part's prices and SHAP values for some policies."""

from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.links import LINKS
from mshap_spark.models.columns import Arrays
from mshap_spark.models.part import Part
from mshap_spark.stats.alignment import widen


class Score(NamedTuple):
    prices: Vector
    shap: Matrix  # On the link scale, with a column for each of the frame's.


Scores = Mapping[str, Score]  # By part.


def score(part: Part, frame: pd.DataFrame | Arrays) -> Score:
    phi = part.shap_values(frame)
    prices = LINKS[part.link].to_response(part.base_value + phi.sum(axis=1))
    return Score(prices, widen(phi, part.features, list(frame)))


def scores_of(parts: Mapping[str, Part], frame: pd.DataFrame | Arrays) -> Scores:
    return {name: score(part, frame) for name, part in parts.items()}
