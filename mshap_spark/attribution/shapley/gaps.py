"""Fill the gaps between a small book's numbers. Else the trees cannot tell where in a gap a price steps."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array
from mshap_spark.errors import InputError
from mshap_spark.models.part import Part

_ENOUGH = 8_000  # Policies.


def with_gaps_filled(parts: Iterable[Part], policies: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Add copies of the policies in which each number that occurs only once has moved towards a neighbour.

    A model may know only the book's own numbers, as a table of postcodes does. Then add nothing.
    """
    copies = policies.iloc[np.tile(np.arange(len(policies)), max(_ENOUGH // len(policies) - 1, 0))]
    names = [name for name in policies if policies[name].dtype.kind in "iuf"]
    moved = copies.copy()
    for name in names:
        moved[name] = _moved(copies[name].to_numpy(), policies[name].to_numpy(), rng)
    if moved.equals(copies) or not all(_can_price(part, moved) for part in parts):
        return policies
    return pd.concat([policies, moved], ignore_index=True)


def _moved(numbers: Array, known: Array, rng: np.random.Generator) -> Array:
    values, counts = np.unique(known[np.isfinite(known)], return_counts=True)
    rows, moved = np.flatnonzero(np.isin(numbers, values[counts == 1])), numbers.copy()
    beside = (values.searchsorted(numbers[rows]) + rng.choice([-1, 1], len(rows))).clip(0, len(values) - 1)
    between = numbers[rows] + rng.random(len(rows)) * (values[beside].astype(float) - numbers[rows])
    moved[rows] = between if (values % 1).any() else between.round()
    return moved


def _can_price(part: Part, frame: pd.DataFrame) -> bool:
    try:
        return bool(np.isfinite(part.explainer.predict_margins(part.rows(frame))).all())
    except InputError:
        return False
