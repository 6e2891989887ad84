"""Turning a column's values into integer codes: a text's position, or a number's bin."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mshap_spark.arrays import Array, Vector

TIE = 1e-10  # Prices this close are one price, summed in another order.
_FEWEST_COMPILED = 1_000  # Fewer values do not repay importing numba.


def positions_in(column: pa.Array, known: pa.Array) -> Array:
    """Return each value's position in `known`, or `len(known)` if it is not there. Null matches null."""
    return pc.index_in(column, known, skip_nulls=False).fill_null(len(known)).to_numpy()


def bands_of(values: Vector, edges: Sequence[Any], is_float32: bool) -> Array:
    """As `bins_of`, for edges as a person would type them. A float32 0.7 reaches an edge at 0.7."""
    return bins_of(values, as_held(np.array(edges, np.float64), is_float32))


def bins_of(values: Vector, knots: Vector) -> Array:
    """Return each value's bin: the number of sorted knots at or below it. NaN gets an extra, last bin."""
    if len(values) < _FEWEST_COMPILED:
        return np.where(np.isnan(values), len(knots) + 1, np.searchsorted(knots, values, "right"))
    from mshap_spark.stats.bisection import search

    padded = np.full(1 << len(knots).bit_length(), np.nan)  # No value is at or above NaN.
    padded[: len(knots)] = knots
    return np.where(np.isnan(values), len(knots) + 1, search(np.array(values), padded))


def tie_edges(prices: Vector) -> Vector:
    """Return edges that put each price in its own narrow bin, so that rounding breaks no tie."""
    distinct = np.unique(prices)
    slack = TIE * np.maximum(np.abs(distinct), np.median(np.abs(distinct)) or 1)
    lows, highs = distinct - slack, distinct + slack
    is_apart = highs[:-1] < lows[1:]
    return np.column_stack([lows[np.append(True, is_apart)], highs[np.append(is_apart, True)]]).ravel()


def as_typed(values: Vector, is_float32: bool) -> Vector:
    """Return a float32 column's values as a person typed them: 0.7, not 0.69999999.

    Otherwise 0.7 would fall below an edge at 0.7.
    """
    return values.astype(np.float32).astype(str).astype(np.float64) if is_float32 else values


def as_held(values: Vector, is_float32: bool) -> Vector:
    """Convert typed edges to thresholds for the stored values.

    Each threshold is the lowest stored value that `as_typed` turns into the edge or more.
    """
    if not is_float32:
        return values
    with np.errstate(over="ignore"):
        held = values.astype(np.float32)
    falls_short = as_typed(held.astype(np.float64), True) < values
    return np.where(falls_short, np.nextafter(held, np.float32(np.inf)), held).astype(np.float64)
