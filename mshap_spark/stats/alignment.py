"""Lining up the values of models that have different features."""

from collections.abc import Sequence

import numpy as np

from mshap_spark.arrays import Matrix


def union(*names: Sequence[str]) -> list[str]:
    """Return every name once, in order of first appearance."""
    return list(dict.fromkeys(name for each in names for name in each))


def widen(values: Matrix, names: Sequence[str], all_names: Sequence[str]) -> Matrix:
    """Spread (n, p) values over the columns `all_names`, with zeros for a feature that the part lacks."""
    position = {name: j for j, name in enumerate(all_names)}
    wide = np.zeros((len(values), len(all_names)))
    wide[:, [position[name] for name in names]] = values
    return wide
