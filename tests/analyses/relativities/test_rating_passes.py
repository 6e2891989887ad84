"""The relativities stage's passes on real Spark, over SHAP values that the tests plant."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from glum import GeneralizedLinearRegressor

from mshap_spark import InputError
from mshap_spark.analyses.common import bin_sums
from mshap_spark.analyses.common.level_settings import early_problems
from mshap_spark.analyses.common.recorded import record_structure
from mshap_spark.analyses.common.structure import structure
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.analyses.relativities.tables import RELATIVITIES
from mshap_spark.config import ExportConfig
from mshap_spark.portfolio.features import FeatureTraits
from mshap_spark.report.export.radar import radar_csv
from tests.rating import by_pandas, factor, given, rate, rated


def test_the_reference_values(spark):
    policies = given(spark, pd.DataFrame({"f": list("xxyy")}), [0.1, 0.3, -0.2, 0], [1, 0.5, 1, 1])
    rows = factor(rated(policies)["relativities"], "f")
    np.testing.assert_allclose(
        rows[["relativity", "lower_ci", "upper_ci"]],
        [[1.305605172, 1.073877717, 1.587336099], [1, 1, 1]],
        atol=1e-9,
    )
    assert list(rows.is_base) == [False, True]
    assert set(rows.interval_kind) == {"95% data interval"}


def additive_book(n=6_000, seed=0):
    """Contributions that depend on their own feature alone, so that a factor table can be exact."""
    rng = np.random.default_rng(seed)
    features = pd.DataFrame(
        {
            "zone": rng.choice(np.array(["Z10", "Z2", None], object), n),
            "share": (rng.integers(0, 40, n) / 10).astype(np.float32),
            "ncd": rng.choice([0.0, 1, 2, -999], n),
        }
    )
    zone = features.zone.map({"Z2": 0.1, "Z10": 0.4}).fillna(-0.2)
    shap = np.column_stack(
        [zone, 0.3 * (features.share < np.float32(0.7)), -0.1 * features.ncd.clip(lower=-1)]
    )
    exposure = rng.uniform(0.1, 1, n)
    claims = rng.poisson(exposure * np.exp(shap.sum(1) - 1))
    return features, shap, exposure, claims, rng.gamma(2 * claims, np.exp(shap.sum(1) / 2 + 6) / 2)


TRAITS = {"share": {"is_float32": True}, "ncd": {"markers": [-999]}}
SETTINGS = {"bands": {"share": [0.7, 2.1]}, "base_levels": {"zone": "Z2", "share": 1, "ncd": 0}}


@pytest.fixture(scope="module")
def additive(spark):
    return rated(given(spark, *additive_book(), **TRAITS), **SETTINGS, curves={"share": "isotonic"})


def test_an_additive_model_gives_back_its_own_factors_and_prices(additive):
    planted = {
        "zone": {"Z2": 0, "Z10": 0.3, "(missing)": -0.3},
        "share": {"<0.7": 0.3, "[0.7, 2.1)": 0, ">=2.1": 0},  # In float32, 0.7 is a little less.
        "ncd": {"0": 0, "1": -0.1, "2": -0.2, "(missing)": 0.1},
    }
    for part, power in ("frequency", 1), ("severity", 0.5), ("premium", 1.5):
        for feature, logs in planted.items():
            rows = factor(additive["relativities"], feature, part)
            assert list(rows.index) == list(logs)
            np.testing.assert_allclose(
                np.log(rows.relativity), power * np.array(list(logs.values())), atol=1e-12
            )
            assert (rows.shap_std < 1e-12).all()
    rates = additive["base_rates"]
    np.testing.assert_allclose(np.log(rates.base_rate), [-0.9, 6.05, 5.15])
    np.testing.assert_allclose(rates[["r2", "ratio_p05", "ratio_p95"]], 1, rtol=6e-4)
    assert not additive["warnings"]


def test_a_curve_is_on_its_tables_scale_and_may_fall(additive):
    curve = additive["relativity_curves"].query("part == 'frequency'")
    assert (set(curve.feature), set(curve.smoother)) == ({"share"}, {"decreasing"})
    assert list(curve.value) == [k / 10 for k in range(40)]
    np.testing.assert_allclose(np.log(curve.relativity), 0.3 * (curve.value < 0.7), atol=1e-12)


def test_the_benchmark_is_glum_on_the_policies_themselves(additive):
    features, _, exposure, claims, amounts = additive_book()
    codes = {
        "zone": features.zone.map({"Z2": 0, "Z10": 1}).fillna(2),
        "share": pd.cut(
            features.share.astype(float).round(1), [0, 0.7, 2.1, 9], right=False, labels=False
        ).replace({0: 1, 1: 0}),
        "ncd": features.ncd.replace(-999, 3),
    }
    design, logs = pd.DataFrame(codes).astype("category"), {}
    for part, family, total, weight in (
        ("frequency", "poisson", claims, exposure),
        ("severity", "gamma", amounts, claims),
    ):
        model = GeneralizedLinearRegressor(
            family=family, link="log", alpha=0, drop_first=True, gradient_tol=1e-10
        )
        known = weight > 0
        logs[part] = model.fit(design[known], total[known] / weight[known], sample_weight=weight[known]).coef_
    for part, expected in (logs | {"premium": sum(logs.values())}).items():
        rows = additive["relativities"].query(f"part == '{part}' and not is_base")
        np.testing.assert_allclose(np.log(rows.glm_relativity), expected, atol=1e-6)
        assert rows.relativity.between(rows.glm_lower_ci, rows.glm_upper_ci).mean() > 0.7


def test_the_spread_measures_refitted_runs_on_this_runs_levels(spark):
    features, shap, exposure, _, _ = additive_book()
    other = features.assign(ncd=features.ncd.replace(2, 3), share=features.share.astype(float).round(1))
    runs = [
        given(spark, features, shap, exposure, **TRAITS),
        given(spark, other, shap * [2, 1, 1], exposure, version="2", ncd=TRAITS["ncd"]),
        given(spark, features[["zone", "share"]].astype({"share": str}), shap[:, :2], exposure, version="2"),
    ]
    found = rated(*runs, **SETTINGS)
    zone, share, ncd = (factor(found["relativity_spread"], name) for name in features)
    values = np.exp([0.3, 0.6, 0.3])
    np.testing.assert_allclose(zone.relativities["Z10"], values)
    np.testing.assert_allclose(
        zone.loc["Z10", ["n_runs", "n_models", "lowest", "highest", "mean", "std", "spread"]].astype(float),
        [3, 2, values[0], values[1], values.mean(), values.std(ddof=1), np.expm1(0.3)],
    )
    np.testing.assert_allclose(share.spread, 0, atol=1e-12)
    np.testing.assert_allclose(
        ncd.relativities["2"], [np.exp(-0.2), np.nan, 1]
    )  # No policy; no such feature.
    assert {(check.check, check.feature) for check in found["warnings"]} == {
        ("relativity_spread", "zone"),
        ("relativity_spread", "ncd"),
        ("runs_compared", "share"),
    }


def test_levels_with_no_claims_or_no_exposure_still_get_a_value_and_a_flag(spark):
    features = pd.DataFrame({"f": ["a"] * 40 + ["b", "b", "c", "c"]})
    phi, exposure = np.append(np.zeros(40), [0.2, 0.6, 0.1, 0.3]), np.append(np.ones(40), [1, 0.5, 0, 0])
    found = rated(given(spark, features, phi, exposure, np.append(np.ones(40), [0, np.nan, 0, 0])))
    frequency, severity = (factor(found["relativities"], "f", part) for part in ("frequency", "severity"))
    assert list(frequency.weighted_by) == ["exposure", "exposure", "policies"]
    assert list(severity.weighted_by) == ["claims", "expected_claims", "policies"]
    assert frequency.mean_shap["c"] == pytest.approx(0.2)
    expected = exposure[40:42] * np.exp(phi[40:42] - 1)
    np.testing.assert_allclose(
        severity.loc["b", ["mean_shap", "exposure_weight"]].astype(float),
        [np.average(phi[40:42] / 2, weights=expected), expected.sum()],
    )
    assert list(severity.is_sparse) == [False, True, True]
    assert [check.value for check in found["warnings"] if check.check == "sparse_levels"] == [2, 2]


@pytest.mark.slow
def test_values_that_the_sample_missed_keep_their_own_levels_whatever_the_partitions(spark, monkeypatch):
    monkeypatch.setattr(bin_sums, "SAMPLE_ROWS", 1_000)
    rng, n = np.random.default_rng(3), 20_000
    features = pd.DataFrame(
        {"count": np.append(rng.integers(0, 3, n - 2), [4, 5]).astype(float), "x": rng.normal(size=n)}
    )
    phi, exposure = rng.normal(0, 0.1, (n, 2)), rng.uniform(0, 1, n)
    one, many = (rated(given(spark, features, phi, exposure, partitions=k), normalise="mean") for k in (1, 7))
    rows = factor(one["relativities"], "count")
    expected = by_pandas(phi[:, 0], features["count"], exposure, None)
    assert list(rows.index) == ["0", "1", "2", "4", "5"]
    np.testing.assert_allclose(rows[expected.columns], expected, rtol=1e-9, atol=1e-12)
    for name in "relativities", "relativity_curves", "base_rates":
        pd.testing.assert_frame_equal(one[name], many[name], rtol=1e-9)


@pytest.mark.parametrize("bands", [{}, {"excess": "values"}])
@pytest.mark.slow
def test_rare_values_far_from_the_sample_have_their_own_levels(spark, monkeypatch, bands):
    monkeypatch.setattr(bin_sums, "SAMPLE_ROWS", 20)
    excess = np.append(np.tile([0, 250, 1000.0], 700), [2500, 4000, 5000, np.nan])
    tail = np.append(np.zeros(len(excess) - 20), np.arange(20) + 0.5)
    features = pd.DataFrame({"excess": excess, "tail": tail})
    found = rated(given(spark, features, features.fillna(0) / 1e4), bands=bands)["relativities"]
    rows = factor(found, "excess")
    assert list(rows.index) == ["0", "250", "1000", "2500", "4000", "5000", "(missing)"]
    np.testing.assert_allclose(rows.mean_shap, [0, 0.025, 0.1, 0.25, 0.4, 0.5, 0], atol=1e-12)
    assert len(factor(found, "tail")) <= 2


@pytest.mark.slow
def test_excluding_a_feature_moves_no_other_features_bands(spark, monkeypatch):
    monkeypatch.setattr(bin_sums, "SAMPLE_ROWS", 500)
    policies = wide_book(spark, 3_000, 5)
    whole, less = (structure(policies, RelativitiesConfig(exclude=names)) for names in ([], ["x2"]))
    assert {name: each.factor for name, each in less.items()} == {name: whole[name].factor for name in less}


@pytest.mark.slow
def test_an_override_on_a_surrogates_group_is_not_anchored(spark):
    policies = given(spark, pd.DataFrame({"area": list("ABC") * 40}), np.zeros(120))
    settings = {"base_levels": {"area": "C"}, "overrides": [override()], "surrogate_groups": True}
    (warning,) = rated(policies, **settings)["warnings"]
    assert (warning.check, "relativities.groups" in warning.message) == ("overrides_anchored", True)


@pytest.mark.slow
def test_the_engines_file_names_the_bands_that_no_policy_has(spark):
    policies, said = given(spark, pd.DataFrame({"age": np.arange(25.0, 80)}), np.zeros(55)), []
    rating = rate(policies, [], *[RelativitiesConfig(bands={"age": [21, 25, 60, 85]})] * 2)
    record_structure(policies.record, RelativitiesConfig(), RelativitiesConfig(), rating.layout)
    rows = rating.rows[RELATIVITIES].query("part == 'premium'")
    radar_csv(rows, policies.record, rating.base_rates[-1], ExportConfig(), said.append)
    assert "'age' at '<21', '[21, 25)', '>=85', so the file has no value" in said[0]


def wide_book(spark, n, p):
    rng = np.random.default_rng(p)
    features = pd.DataFrame(
        {f"x{j}": rng.choice(list("abcde"), n) if j % 2 else rng.normal(size=n) for j in range(p)}
    )
    claims = rng.poisson(0.5, n)
    return given(spark, features, rng.normal(0, 0.1, (n, p)), 1.0, claims, rng.gamma(2 * claims, 100))


@pytest.mark.slow
def test_more_features_take_no_more_jobs(spark, request):
    if request.config.getoption("--connect"):
        pytest.skip("Only a SparkContext counts jobs")

    def jobs(p):
        policies = wide_book(spark, 1_000, p)
        spark.sparkContext.setJobGroup(f"{p} features", "")
        assert rated(policies)["relativities"].glm_relativity.notna().any()
        return len(spark.sparkContext.statusTracker().getJobIdsForGroup(f"{p} features"))

    assert 0 < jobs(2) == jobs(20)


@pytest.mark.slow
def test_more_rows_bring_no_more_to_the_driver(spark, monkeypatch):
    monkeypatch.setattr(bin_sums, "SAMPLE_ROWS", 2_000)
    monkeypatch.setattr("mshap_spark.analyses.relativities.rating.SAMPLE_ROWS", 2_000)
    # With two tasks, chance decides whether their states are merged before they reach the driver.
    monkeypatch.setattr("mshap_spark.spark.scan.cluster_width", lambda _: 1)

    def fetched(n):
        policies, sizes = wide_book(spark, n, 6), []
        kind, to_arrow = type(policies.part_shap), type(policies.part_shap).toArrow
        with monkeypatch.context() as patch:
            patch.setattr(
                kind, "toArrow", lambda frame: sizes.append((rows := to_arrow(frame)).nbytes) or rows
            )
            tracemalloc.start()
            found = rated(policies, glm_max_cells=1_000)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert all("They are a sample" in check.message for check in found["warnings"])
        assert len(found["warnings"]) == 2
        return np.array([sum(sizes), peak])

    small, large = fetched(6_000), fetched(60_000)
    assert (large < 1.25 * small).all()


def test_a_level_for_each_value_is_refused_for_a_continuous_feature(spark):
    with pytest.raises(InputError, match="'x0' has too many values"):
        rated(wide_book(spark, 1_000, 1), bands={"x0": "values"})


def test_a_new_level_cannot_reprice_a_band_that_has_policies(spark):
    with pytest.raises(InputError, match="-9 is no new level of 'x0'"):
        rated(wide_book(spark, 1_000, 1), overrides=[override(feature="x0", level=-9, new_level=True)])


def override(**changes):
    return {"feature": "area", "level": "A", "relativity": 1.2, "reason": "Why"} | changes


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bands": {"Age": [30]}}, "bands: no model has a feature 'Age'. The closest is 'age'."),
        ({"base_levels": {"age": "young"}}, "'young' is no level of 'age'"),
        ({"base_levels": {"age": "30-40"}, "bands": {"age": [30, 40]}}, "'30-40' is no level of 'age'"),
        ({"bands": {"area": [3]}}, "'area' is categorical"),
        ({"groups": {"age": {"young": [18]}}}, "'age' is numeric"),
        (
            {"base_levels": {"area": "(missing)"}},
            "no policy has 'area' at '(missing)'. Its levels are 'A', 'B'.",
        ),
        ({"overrides": [override(level="C")]}, "set new_level: true"),
        ({"overrides": [override(), override(relativity=2)]}, "has two overrides"),
        ({"overrides": [override(part="severity")]}, "the severity model does not use 'area'"),
        ({"overrides": [override()], "exclude": ["area"]}, "left out of the rating structure"),
    ],
)
def test_settings_that_do_not_fit_are_found_before_any_shap(settings, message):
    traits = {
        "area": FeatureTraits(parts=["frequency"], is_categorical=True),
        "age": FeatureTraits(parts=["severity"]),
    }
    (problem,) = early_problems(RelativitiesConfig(**settings), traits, {"area": ["B", "A"]})
    assert message in problem


def test_a_level_with_no_premium_is_not_the_base(spark):
    features = pd.DataFrame({"bought": ["no"] * 60 + ["yes"] * 40})
    found = rated(given(spark, features, np.where(features.bought == "no", -800, 0)), glm=False)
    assert list(factor(found["relativities"], "bought").query("is_base").index) == ["yes"]


def test_blanks_are_the_base_only_when_they_are_most_of_the_book(spark):
    for n_blank, base in (50, "a"), (80, "(missing)"):
        features = pd.DataFrame({"f": ["a"] * 40 + ["b"] * 30 + [None] * n_blank})
        found = rated(given(spark, features, np.zeros(len(features)), np.ones(len(features))), glm=False)
        assert list(factor(found["relativities"], "f").query("is_base").index) == [base]
