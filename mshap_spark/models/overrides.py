"""Check whether a model that overrides `predict` agrees with its trees. Only then can they explain it."""

import numpy as np
import pandas as pd

from mshap_spark.errors import InputError
from mshap_spark.models.features import Feature, known_levels
from mshap_spark.models.part import Part

_N_PROBES = 3_000


def matches_its_trees(part: Part) -> bool:
    """Compare the two on made-up policies that range far wider than any book, to reveal a cap or loading."""
    rng = np.random.default_rng(0)
    try:
        rows = part.rows(pd.DataFrame({f.column: _probes(f, rng) for f in part.inputs}))
        return not part.differs_from_own(rows, part.explainer.predict_margins(rows))
    except InputError:
        return False


def _probes(feature: Feature, rng: np.random.Generator) -> pd.Series:
    if feature.levels:
        values = pd.Series(known_levels(feature) or ["0"], dtype=object).sample(
            _N_PROBES, replace=True, random_state=rng, ignore_index=True
        )
        is_null_known = feature.is_category
    else:
        sizes = 10 ** rng.uniform(-1, rng.choice([2, 6], _N_PROBES))
        values = pd.Series(np.where(rng.random(_N_PROBES) < 0.8, sizes.round(), sizes))
        is_null_known = True
    return values.mask(rng.random(_N_PROBES) < 0.02) if feature.takes_missing and is_null_known else values
