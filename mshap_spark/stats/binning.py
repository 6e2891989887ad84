"""Finding each value's bin. NumPy's search stalls on every comparison that the processor guesses wrong."""

import numpy as np

from mshap_spark.arrays import Array, Vector
from mshap_spark.trees.jit import kernel


def bins_of(values: Vector, knots: Vector) -> Array:
    """Count the sorted knots at or below each value. NaN gets the bin after the last."""
    padded = np.full(1 << len(knots).bit_length(), np.nan)  # No value is at or above NaN.
    padded[: len(knots)] = knots
    return np.where(np.isnan(values), len(knots) + 1, _search(np.array(values), padded))


@kernel
def _search(values: Vector, knots: Vector) -> Array:
    """Take each step of the bisection for all the values, so that none waits for the last."""
    bins, stride = np.zeros(len(values), np.uint32), len(knots) // 2
    while stride:
        ahead = knots[stride - 1 :]
        for r in range(len(values)):
            bins[r] += stride * (values[r] >= ahead[bins[r]])
        stride //= 2
    return bins.astype(np.int64)


def as_typed(values: Vector, is_float32: bool) -> Vector:
    """A float32 column holds 0.7 as 0.69999999, which would fall below an edge at 0.7."""
    return values.astype(np.float32).astype(str).astype(np.float64) if is_float32 else values


def as_held(values: Vector, is_float32: bool) -> Vector:
    """Give, for each number, the least value of the column that is typed as that number or more."""
    if not is_float32:
        return values
    with np.errstate(over="ignore"):
        held = values.astype(np.float32)
    falls_short = as_typed(held.astype(np.float64), True) < values
    return np.where(falls_short, np.nextafter(held, np.float32(np.inf)), held).astype(np.float64)
