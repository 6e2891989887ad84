"""Helpers for the kernels that work on a block of rows at a time."""

import math
from functools import cache

import numpy as np

from mshap_spark.arrays import Array
from mshap_spark.trees.jit import step


def aligned(*shape: int, dtype: type = np.float64) -> Array:
    """Return zeros aligned to 64 bytes, so that no SIMD vector straddles two cache lines."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


@cache
def quadrature(most: int) -> Array:
    """Tabulate Gauss-Legendre rules on [0, 1]: [k, q] is the k-point rule's q-th point and weight."""
    rules = np.zeros((most + 1, most, 2))
    for k in range(1, most + 1):
        points, weights = np.polynomial.legendre.leggauss(k)
        rules[k, :k] = np.column_stack([points + 1, weights]) / 2
    return rules


@step
def in_levels(code: float, word: np.uint64) -> bool:
    """Whether a code's bit is set in one 64-level word. A shift vectorises, where a lookup would not."""
    inside = (code >= 0) & (code < 64)
    return inside & ((word >> np.uint64(np.int32(code if inside else 0.0))) & np.uint64(1) != 0)
