"""TreeSHAP by table lookup, for narrow trees. The formula is evaluated once per pattern, not per row."""

from collections.abc import Iterator

import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.trees.blocks import aligned, quadrature
from mshap_spark.trees.forest import Forest
from mshap_spark.trees.jit import kernel, step
from mshap_spark.trees.layout import BLOCK, MOST_BITS, Layout
from mshap_spark.trees.simd import LANES, add_lanes

_PADDING = 72  # Else the features' sums would all compete for the same lines of the cache.
_STRIP = 256  # Rows of a block whose outcomes are held at once. There may be thousands of tests.


def no_entries(layout: Layout) -> Vector:
    return np.zeros(layout.entry_bounds[-1] + LANES)  # The last are read with their neighbours.


def fill_tables(layout: Layout) -> Vector:
    """Compute the entries of all the tables."""
    entries = no_entries(layout)
    _fill(layout, quadrature(MOST_BITS // 2)[-1], entries, np.empty(1 << MOST_BITS))
    return entries


def look_up(forest: Forest, layout: Layout, entries: Vector, columns: Matrix, values: Matrix) -> None:
    """Add the SHAP values of the trees in the tables to the (n, p) `values`, for (p, n) columns."""
    phi = aligned(len(columns) + 1, BLOCK + _PADDING)
    for start, size, patterns in _blocks(forest, layout, columns):
        phi[:] = 0
        _add_entries(layout, entries, patterns, phi, size)
        values[start : start + size] += phi[:-1, :size].T


def pattern_shares(forest: Forest, layout: Layout, columns: Matrix) -> Matrix:
    """Return a (table, pattern) array: the share of the rows that have each pattern."""
    shares = np.zeros((len(layout.widths), 1 << MOST_BITS))
    for _, size, patterns in _blocks(forest, layout, columns):
        for counts, each in zip(shares, patterns, strict=True):
            counts += np.bincount(each[:size], minlength=len(counts))
    shares /= columns.shape[1]
    return shares


def _blocks(forest: Forest, layout: Layout, columns: Matrix) -> Iterator[tuple[int, int, Array]]:
    """Yield each block's first row, its size and its (table, row) patterns."""
    x, patterns = aligned(len(columns), _STRIP), aligned(len(layout.widths), BLOCK, dtype=np.uint8)
    outcomes = aligned(len(layout.splits), _STRIP, dtype=np.uint8)
    for start in range(0, columns.shape[1], BLOCK):
        block = columns[:, start : start + BLOCK]
        size = block.shape[1]
        for first in range(0, size, _STRIP):
            x[:, : size - first] = block[:, first : first + _STRIP]
            _find_patterns(forest, layout, x, outcomes, patterns, first)
        yield start, size, patterns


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


@kernel
def _find_patterns(
    forest: Forest, layout: Layout, x: Matrix, outcomes: Array, patterns: Array, first: int
) -> None:
    codes = _as_codes(x)
    for test, split in enumerate(layout.splits):
        j = forest.feature[split]
        levels = forest.level_bits[forest.level_bounds[split] : forest.level_bounds[split + 1]]
        if len(levels):
            _test_levels(levels.view(np.uint32), forest.missing_left[split], codes[j], outcomes[test])
        else:
            _test_number(forest.threshold[split], forest.missing_left[split], x[j], outcomes[test])
    outcome_words, pattern_words = outcomes.view(np.int64), patterns.view(np.int64)
    for table in range(len(patterns)):
        terms = layout.terms[layout.term_bounds[table] : layout.term_bounds[table + 1]]
        _join_outcomes(terms, outcome_words, pattern_words[table, first // 8 :])


@kernel
def _as_codes(x: Matrix) -> Array:
    """Convert a strip to level codes, once for all its tests. Missing is -1, and an impossible code is -2."""
    codes = np.empty(x.shape, np.int32)
    for j in range(len(x)):
        for r in range(_STRIP):
            codes[j, r] = np.int32(x[j, r] if 0 <= x[j, r] < 2**30 else -1.0 if np.isnan(x[j, r]) else -2.0)
    return codes


@step
def _test_number(threshold: float, missing_left: bool, x: Vector, goes_left: Array) -> None:
    for r in range(_STRIP):
        goes_left[r] = (x[r] <= threshold) | (np.isnan(x[r]) & missing_left)


@step
def _test_levels(words: Array, missing_left: bool, codes: Array, goes_left: Array) -> None:
    """Take 32 levels at a time, since narrow shifts fit more rows in a vector."""
    for r in range(_STRIP):
        goes_left[r] = (codes[r] == -1) & missing_left
    for w in range(len(words)):
        word = words[w]
        for r in range(_STRIP if word else 0):
            bit = np.uint32(codes[r] - 32 * w)
            goes_left[r] |= (bit < 32) & (np.uint32(word >> (bit & 31)) & 1 != 0)


@step
def _join_outcomes(terms: Array, outcomes: Array, pattern: Array) -> None:
    """Combine test outcomes into patterns, eight rows to a word. Each row's bits stay within its own byte."""
    n_words = outcomes.shape[1]  # With a constant, LLVM would unroll these loops and not vectorise them.
    for r in range(n_words):
        pattern[r] = 0
    for k in range(len(terms)):
        goes_left, flip, bit = outcomes[terms[k, 0]], 0 if terms[k, 1] else 0x0101010101010101, terms[k, 2]
        for r in range(n_words):
            pattern[r] |= (goes_left[r] ^ flip) << bit


@kernel
def _add_entries(layout: Layout, entries: Vector, patterns: Array, phi: Matrix, size: int) -> None:
    """Add each row's entries to `phi`. A lane past a table's last slot goes to phi[-1], which is not used."""
    for table in range(len(patterns)):
        for slot in range(0, layout.widths[table], LANES):
            _add_slots(layout, table, slot, entries, patterns[table], phi, size)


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
    for first in range(0, size, LANES):
        add_lanes(own, width, at, sums, first)
