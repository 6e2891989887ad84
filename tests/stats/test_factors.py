"""Levels, bands and curves, with no Spark."""

import numpy as np
import pandas as pd
import pytest
from sklearn.isotonic import IsotonicRegression

from mshap_spark.analyses.relativities.smoothing import loess, smooth
from mshap_spark.stats.bands import automatic_edges, roundest
from mshap_spark.stats.binning import bins_of
from mshap_spark.stats.factors import NO_LEVEL, banded, by_level, by_value


@pytest.mark.parametrize(
    "levels",
    [
        ["-5", "1.25", "1.5", "2", "10", "a"],
        ["B1", "b2", "B10", "B11", "C"],
        ["<25", "25-34", "35-100", "100+"],
        ["500", "1,000-5,000", "5,000-10,000", "10,000", ">10,000"],
        ["(-Inf,-2]", "(-2,25]", "(25, inf]"],
        ["[1,500)", "[2,600)", "[10,20)"],
    ],
)
def test_levels_sort_as_a_person_would(levels):
    assert by_level("x", sorted(levels, reverse=True), {}).labels == [*levels, "(missing)"]


def test_groups_merge_levels_and_an_order_comes_first():
    factor = by_level("size", ["S", "M", "XL", "L", "1"], {"big": ["L", "XL"], "one": ["true"]}, ["S", "M"])
    assert factor.labels == ["S", "M", "big", "one", "(missing)"]
    assert list(factor.of_texts(["XL", "1", None, "XS"])) == [2, 3, 4, NO_LEVEL]
    assert factor.find("L") == factor.find("big") == 2


def test_a_group_can_take_the_missing_values():
    factor = by_level("x", ["a", "b"], {"other": ["b", "(missing)"]}, ["b"])
    assert factor.names == ("other", "a")
    assert [*factor.of_texts([None]), factor.find("(missing)")] == [0, 0]


def test_a_real_level_spelt_like_missing_stays_apart():
    factor = by_level("x", ["(missing)", "None"], {})
    assert len(set(factor.labels)) == len(set(factor.of_texts(["(missing)", "None", None]))) == 3


def test_bands_are_closed_on_the_left():
    factor = banded("age", [-0.5, 22, 1e6])
    assert factor.labels == ["<-0.5", "[-0.5, 22)", "[22, 1000000)", ">=1000000", "(missing)"]
    assert list(factor.of_numbers(np.array([-1, -0.5, np.nextafter(22, 0), 22, 1e6, np.nan]))) == [
        0,
        1,
        1,
        2,
        3,
        4,
    ]
    assert [factor.find(typed) for typed in ("22", "[-0.5, 22)", "(missing)", "young", "nan")] == [
        2,
        1,
        4,
        -1,
        -1,
    ]


def test_a_value_is_found_however_a_config_spells_it():
    factor = by_value("flag", [1, 0, 0.1])
    assert factor.labels == ["0", "0.1", "1", "(missing)"]
    assert [factor.find(typed) for typed in ("false", "0.10", "1.0", "True", "0.5")] == [0, 1, 2, 2, NO_LEVEL]


@pytest.mark.parametrize("seed", range(20))
def test_the_roundest_number_has_no_rounder_one_beside_it(seed):
    low, high = np.sort(np.random.default_rng(seed).choice(np.arange(-3000, 3000), 2, replace=False))
    high = min(high, low + 3 ** (seed % 7))
    steps = [10_000, 5000, 1000, 500, 100, 50, 10, 5, 1]
    best = next(found for step in steps if (found := [k for k in range(low + 1, high + 1) if k % step == 0]))
    assert roundest(low / 100, high / 100, high / 100) == max(best) / 100


DRAWS = {
    "ages": lambda rng, n: rng.integers(18, 90, n).astype(float),
    "skewed": lambda rng, n: rng.lognormal(9, 1.5, n),
    "latitudes": lambda rng, n: rng.normal(51.5, 0.01, n),
    "tiny, with an outlier": lambda rng, n: np.append(rng.normal(0, 1e-6, n - 1), 1e30),
}


@pytest.mark.parametrize("n", [2_000, 20_000])
@pytest.mark.parametrize("kind", DRAWS)
def test_automatic_bands_are_round_and_share_the_exposure(kind, n):
    rng = np.random.default_rng(0)
    values, exposure = DRAWS[kind](rng, n), rng.uniform(0, 1, n)
    edges = automatic_edges(values, exposure)
    shares = pd.Series(exposure).groupby(np.searchsorted(edges, values, "right")).sum() / exposure.sum()
    assert 9 <= len(edges) + 1 == len(shares) <= 12
    assert shares.between(0.01, 0.19).all()
    digits = 5 if kind == "latitudes" else 2
    assert [float(f"{edge:.{digits}g}") for edge in edges] == list(edges)


def test_a_mass_at_zero_gets_a_band_of_its_own():
    values = np.append(np.zeros(9_900), np.linspace(3, 500, 100))
    assert list(automatic_edges(values, np.ones(len(values)))) == [3]


def test_loess_is_a_weighted_line_through_the_nearest_share():
    rng = np.random.default_rng(1)
    x, weights = np.sort(rng.uniform(0, 10, 80)), rng.integers(1, 9, 80)
    y = np.sin(x) + rng.normal(0, 0.3, 80)
    rows_x, rows_y = np.repeat(x, weights), np.repeat(y, weights)  # A weight stands for so many policies.
    for point, found in zip(x, loess(x, y, weights.astype(float), 0.3), strict=True):
        radius = np.sort(abs(rows_x - point))[int(np.ceil(0.3 * len(rows_x))) - 1]
        tricube = np.clip(1 - (abs(rows_x - point) / radius) ** 3, 0, None) ** 3
        assert found == pytest.approx(np.polyfit(rows_x - point, rows_y, 1, w=np.sqrt(tricube))[1], abs=1e-10)


def test_loess_stays_within_the_model_at_the_end_of_a_long_tail():
    x = np.append(np.arange(50.0), 500)
    y = np.minimum(x, 49) / 50
    assert loess(x, y, np.append(np.full(50, 1000.0), 0.001), 0.3)[-1] == y.max()


@pytest.mark.parametrize(("slope", "direction"), [(1, "increasing"), (-1, "decreasing")])
def test_an_isotonic_curve_goes_either_way(slope, direction):
    rng = np.random.default_rng(2)
    x, weights = np.arange(40.0), rng.uniform(0.1, 5, 40)
    y = slope * x / 20 + rng.normal(0, 0.4, 40)
    expected = IsotonicRegression(increasing=slope > 0).fit(x, y, weights).predict(x)
    for smoother in "isotonic", direction:
        name, curve = smooth(x, y, weights, smoother, 0.3)
        assert name == direction
        np.testing.assert_allclose(curve, expected)


@pytest.mark.parametrize("n_knots", [0, 1, 2, 3, 4, 7, 8, 255, 256, 600])
def test_a_value_has_the_bin_that_numpy_finds(n_knots):
    rng = np.random.default_rng(n_knots)
    knots = np.sort(rng.normal(size=n_knots))
    knots[n_knots // 2 + 2 :][-1:] = np.inf
    values = np.concatenate([knots, np.nextafter(knots, -np.inf), rng.normal(size=50), [-np.inf, np.inf]])
    expected = [*knots.searchsorted(values, "right"), n_knots + 1]
    assert list(bins_of(np.append(values, np.nan), knots)) == expected
