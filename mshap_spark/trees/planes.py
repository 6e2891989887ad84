"""A forest's splits as tests on bytes, so that one SIMD instruction decides a split for 32 rows or more.

A block of rows is first encoded as planes. A plane has a byte for each row, and describes one feature:

    a plane of ranks    how many of up to 255 thresholds the value does not exceed
    a plane of levels   a bit for each of 8 levels, set if the value is that level

Either way, a row goes left if `byte & mask > floor` in any of the split's checks.
"""

from typing import NamedTuple

import numpy as np

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.trees.blocks import aligned
from mshap_spark.trees.forest import Forest
from mshap_spark.trees.jit import kernel, step

BLOCK = 4096  # Rows at a time: enough to repay bringing a tree or its table into the cache.

_RANKS = 255
_ROUND = 128  # A block is padded to a multiple of this, so that the vector loops leave no rows over.
_MISSING = -1  # The place, among a feature's planes of levels, of the one that marks missing values.


class Encoding(NamedTuple):
    """The planes of ranks come first, and then those of levels."""

    feature: Array  # By plane.
    thresholds: Matrix  # By plane of ranks: falling, and padded with NaN.
    missing_rank: Array  # By plane of ranks.
    octet: Array  # By plane of levels: its lowest level / 8, or _MISSING.
    checks: Array  # (check, 3): a plane, a mask and a floor.
    check_bounds: Array  # Test t owns checks[check_bounds[t]:check_bounds[t + 1]].


def encode_splits(forest: Forest, splits: Array) -> Encoding:
    """Plan the planes for some splits. Test t is that of `splits[t]`."""
    is_number = np.diff(forest.level_bounds)[splits] == 0
    numbers, levels = np.flatnonzero(is_number), np.flatnonzero(~is_number)
    ranked, thresholds, rank_checks = _rank_planes(forest, splits[numbers])
    marked, owners, level_checks = _level_planes(forest, splits[levels])
    level_checks[:, 0] += len(ranked)
    tests = np.concatenate([numbers, levels[owners]])
    return Encoding(
        np.concatenate([ranked // 2, marked[:, 0]]),
        thresholds,
        (ranked % 2 * _RANKS).astype(np.uint8),
        marked[:, 1].copy(),
        np.concatenate([rank_checks, level_checks])[np.argsort(tests, kind="stable")].astype(np.int32),
        np.append(0, np.cumsum(np.bincount(tests, minlength=len(splits)))).astype(np.int32),
    )


def _rank_planes(forest: Forest, splits: Array) -> tuple[Array, Matrix, Array]:
    """Return each plane's kind (2 × feature + whether missing goes left), its thresholds, and the checks."""
    kinds = 2 * forest.feature[splits].astype(np.int64) + forest.missing_left[splits]
    cuts, cut_of = np.unique(-forest.threshold[splits], return_inverse=True)
    tests, test_of = np.unique(kinds * len(cuts) + cut_of, return_inverse=True)
    kind, cut = np.divmod(tests, max(len(cuts), 1))
    floor = (np.arange(len(tests)) - kind.searchsorted(kind)) % _RANKS
    plane = np.cumsum(floor == 0) - 1
    thresholds = np.full((np.sum(floor == 0), _RANKS), np.nan)
    thresholds[plane, floor] = -cuts[cut]
    return kind[floor == 0], thresholds, np.column_stack([plane, np.full_like(plane, 255), floor])[test_of]


def _level_planes(forest: Forest, splits: Array) -> tuple[Array, Array, Array]:
    """Return each plane's feature and octet, each check's place in `splits`, and the checks."""
    octets, firsts = forest.level_bits.view(np.uint8), 8 * forest.level_bounds[splits].astype(np.int64)
    sizes = 8 * forest.level_bounds[splits + 1] - firsts + 1
    owners = np.repeat(np.arange(len(splits)), sizes)
    octet = np.arange(len(owners)) - (np.cumsum(sizes) - sizes)[owners] + _MISSING
    masks = np.where(octet == _MISSING, forest.missing_left[splits][owners], octets[firsts[owners] + octet])
    owners, octet, masks = (each[masks > 0] for each in (owners, octet, masks))
    width = sizes.max(initial=1)
    keys, plane = np.unique(forest.feature[splits][owners] * width + octet - _MISSING, return_inverse=True)
    planes = np.column_stack([keys // width, keys % width + _MISSING])
    return planes, owners, np.column_stack([plane, masks, np.zeros_like(plane)])


def planes_of(encoding: Encoding, block: Matrix) -> Array:
    """Encode a (p, n) block of columns. The result has an extra plane at the end, for `decide` to write."""
    planes = aligned(len(encoding.feature) + 1, -(-block.shape[1] // _ROUND) * _ROUND, dtype=np.uint8)
    _encode(encoding, np.ascontiguousarray(block), planes)
    return planes


@kernel
def _encode(encoding: Encoding, block: Matrix, planes: Array) -> None:
    n_ranked = len(encoding.thresholds)
    for plane, j in enumerate(encoding.feature):
        if plane < n_ranked:
            _rank(encoding.thresholds[plane], encoding.missing_rank[plane], block[j], planes[plane])
        else:
            _mark(encoding.octet[plane - n_ranked], block[j], planes[plane])


@step
def _rank(thresholds: Vector, missing: int, x: Vector, ranks: Array) -> None:
    """A binary search, a step at a time for all the rows, so that no row waits for its own last step."""
    for power in range(7, -1, -1):
        stride = 1 << power
        ahead = thresholds[stride - 1 :]
        for r in range(0 if np.isnan(ahead[0]) else len(x)):
            ranks[r] += stride * (x[r] <= ahead[ranks[r]])
    for r in range(len(x)):
        ranks[r] = missing if np.isnan(x[r]) else ranks[r]


@step
def _mark(octet: int, x: Vector, bits: Array) -> None:
    lowest = 8.0 * octet
    for r in range(len(x)):
        is_inside = (x[r] >= lowest) & (x[r] < lowest + 8)
        bit = np.int32(is_inside) << np.int32(x[r] - lowest if is_inside else 0.0)
        bits[r] = np.isnan(x[r]) if octet == _MISSING else bit


@step
def decide(encoding: Encoding, test: int, planes: Array) -> tuple[Array, np.uint8, np.uint8]:
    """Return the plane, mask and floor that `goes_left` takes. Several checks are first joined into one."""
    first, end = encoding.check_bounds[test], encoding.check_bounds[test + 1]
    if end - first == 1:
        check = encoding.checks[first]
        return planes[check[0]], np.uint8(check[1]), np.uint8(check[2])
    joined = planes[-1]
    for r in range(len(joined)):
        joined[r] = 0
    for k in range(first, end):  # Only a split on levels has several, and their floors are 0.
        plane, mask = planes[encoding.checks[k, 0]], np.uint8(encoding.checks[k, 1])
        for r in range(len(joined)):
            joined[r] |= plane[r] & mask
    return joined, np.uint8(255), np.uint8(0)


@step
def goes_left(byte: np.uint8, mask: np.uint8, floor: np.uint8) -> bool:
    return bool(np.uint8(byte & mask) > floor)


@step
def first_goes_left(encoding: Encoding, test: int, planes: Array) -> bool:
    """Decide a test for the first row alone."""
    is_left, checks = False, encoding.checks
    for k in range(encoding.check_bounds[test], encoding.check_bounds[test + 1]):
        is_left |= goes_left(planes[checks[k, 0], 0], np.uint8(checks[k, 1]), np.uint8(checks[k, 2]))
    return is_left
