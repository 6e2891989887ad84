"""The compiled search behind `binning.bins_of`."""

import numpy as np

from mshap_spark.arrays import Array, Vector
from mshap_spark.trees.jit import kernel


@kernel
def search(values: Vector, knots: Vector) -> Array:
    """Bisect for all the values in step. `np.searchsorted` is slower: it stalls on mispredicted branches."""
    bins, stride = np.zeros(len(values), np.uint32), len(knots) // 2
    while stride:
        ahead = knots[stride - 1 :]
        for r in range(len(values)):
            bins[r] += stride * (values[r] >= ahead[bins[r]])
        stride //= 2
    return bins.astype(np.int64)
