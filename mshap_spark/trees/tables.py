"""TreeSHAP by table lookup, for narrow trees. The formula is evaluated once per pattern, not per row."""

import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.trees.blocks import aligned, quadrature
from mshap_spark.trees.jit import kernel, step
from mshap_spark.trees.layout import MOST_BITS, Layout
from mshap_spark.trees.planes import BLOCK, decide, first_goes_left, goes_left, planes_of
from mshap_spark.trees.simd import LANES, add_lanes, prefetch

_PADDING = 72  # Else the features' sums would all compete for the same lines of the cache.


def no_entries(layout: Layout) -> Vector:
    return np.zeros(layout.entry_bounds[-1] + LANES)  # The last are read with their neighbours.


def fill_tables(layout: Layout) -> Vector:
    """Compute the entries of all the tables."""
    entries = no_entries(layout)
    _fill(layout, quadrature(MOST_BITS // 2)[-1], entries, np.empty(1 << MOST_BITS))
    return entries


def look_up(layout: Layout, entries: Vector, columns: Matrix, values: Matrix) -> None:
    """Add the SHAP values of the trees in the tables to the (n, p) `values`, for (p, n) columns."""
    phi = aligned(len(columns) + 1, BLOCK + _PADDING)
    for start in range(0, len(values), BLOCK):
        own, phi[:] = values[start : start + BLOCK], 0
        planes = planes_of(layout.encoding, columns[:, start : start + BLOCK])
        _add_entries(layout, entries, planes, aligned(planes.shape[1], dtype=np.uint8), phi, len(own))
        own += phi[:-1, : len(own)].T


def pattern_shares(layout: Layout, columns: Matrix, weights: Vector) -> Matrix:
    """Return a (table, pattern) array: the share of the rows' weight that has each pattern."""
    counts = np.zeros((len(layout.widths), 1 << MOST_BITS))
    for start in range(0, columns.shape[1], BLOCK):
        planes = planes_of(layout.encoding, columns[:, start : start + BLOCK])
        _count_patterns(layout, planes, weights[start : start + BLOCK], counts)
    counts /= weights.sum()
    return counts


@kernel
def _fill(layout: Layout, rule: Matrix, entries: Vector, product: Vector) -> None:
    for leaf in range(len(layout.leaf_table)):
        for q in range(len(rule)):
            _add_leaf(layout, leaf, rule[q, 0], rule[q, 1], entries, product)


@step
def _add_leaf(layout: Layout, leaf: int, t: float, weight: float, entries: Vector, product: Vector) -> None:
    """Add one quadrature point's term for every pattern. A slot with no masks is not on the leaf's path."""
    first, size, width = extent(layout, layout.leaf_table[leaf])
    for pattern in range(size):
        product[pattern] = weight * layout.leaf_value[leaf]
    for slot in range(MOST_BITS):
        z, left, right = _terms(layout, leaf, slot)
        for pattern in range(size if left | right else 0):
            product[pattern] *= z + t * (1 - z) if passes(pattern, left, right) else z * (1 - t)
    for slot in range(MOST_BITS):
        z, left, right = _terms(layout, leaf, slot)
        passing, failing = (1 - z) / (z + t * (1 - z)), -1 / (1 - t)
        for pattern in range(size if left | right else 0):
            gain = passing if passes(pattern, left, right) else failing
            entries[first + pattern * width + slot] += product[pattern] * gain


@step
def extent(layout: Layout, table: int) -> tuple[int, int, int]:
    """Return a table's first entry, and its numbers of patterns and of slots."""
    first, width = layout.entry_bounds[table], layout.widths[table]
    return first, (layout.entry_bounds[table + 1] - first) // max(width, 1), width


@step
def _terms(layout: Layout, leaf: int, slot: int) -> tuple[float, int, int]:
    return layout.leaf_share[leaf, slot], layout.leaf_masks[leaf, slot, 0], layout.leaf_masks[leaf, slot, 1]


@step
def passes(pattern: int, left: int, right: int) -> bool:
    return (pattern & left) | (~pattern & right) == 0


@step
def _find_patterns(layout: Layout, table: int, planes: Array, patterns: Array) -> None:
    for r in range(len(patterns)):
        patterns[r] = 0
    for k in range(layout.term_bounds[table], layout.term_bounds[table + 1]):
        plane, mask, floor = decide(layout.encoding, layout.terms[k, 0], planes)
        side, bit = layout.terms[k, 1], 1 << layout.terms[k, 2]
        on_left, on_right = np.uint8(bit * side), np.uint8(bit * (1 - side))
        for r in range(len(patterns)):
            patterns[r] |= on_left if goes_left(plane[r], mask, floor) else on_right


@step
def _find_pattern(layout: Layout, table: int, planes: Array, patterns: Array) -> None:
    """Do the same for the first row alone. For one quote, starting the vector loops is most of the work."""
    pattern = 0
    for k in range(layout.term_bounds[table], layout.term_bounds[table + 1]):
        is_left = first_goes_left(layout.encoding, layout.terms[k, 0], planes)
        pattern |= (is_left == layout.terms[k, 1]) << layout.terms[k, 2]
    patterns[0] = pattern


@kernel
def _count_patterns(layout: Layout, planes: Array, weights: Vector, counts: Matrix) -> None:
    patterns = np.empty(len(weights), np.uint8)
    for table in range(len(counts)):
        _find_patterns(layout, table, planes, patterns)
        for r in range(len(weights)):
            counts[table, patterns[r]] += weights[r]


@kernel
def _add_entries(
    layout: Layout, entries: Vector, planes: Array, patterns: Array, phi: Matrix, size: int
) -> None:
    """Add each row's entries to `phi`. A lane past a table's last slot goes to phi[-1], which is not used."""
    for table in range(len(layout.widths)):
        if size == 1:
            _find_pattern(layout, table, planes, patterns)
        else:
            _find_patterns(layout, table, planes, patterns)
        for slot in range(0, layout.widths[table], LANES):
            _add_slots(layout, table, slot, entries, patterns, phi, size)


@step
def _add_slots(
    layout: Layout, table: int, slot: int, entries: Vector, at: Array, phi: Matrix, size: int
) -> None:
    own, width, j = (
        entries[layout.entry_bounds[table] + slot :],
        layout.widths[table],
        layout.features[table, slot:],
    )
    sums = phi[j[0]], phi[j[1]], phi[j[2]], phi[j[3]]
    following = layout.entry_bounds[table + 1]
    for first in range(0, size, LANES):
        prefetch(entries, following + first)  # Else a third of the time goes on waiting for the next table.
        add_lanes(own, width, at, sums, first)
