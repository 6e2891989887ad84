"""The fair prices, their calibration and the association, without Spark, against brute force."""

import numpy as np
import pytest

from mshap_spark import load_part
from mshap_spark.analyses.fairness import averaging as averaged
from mshap_spark.analyses.fairness.averaging import Averager
from mshap_spark.analyses.fairness.statistics import association, calibration
from mshap_spark.links import LINKS
from mshap_spark.models import explainers, transformed
from tests import fitted, xgb
from tests.books import FEATURES, NUMERIC
from tests.fitted import BOOK, CLEAN
from tests.oracles import components, crossed

pytestmark = pytest.mark.filterwarnings("ignore:.*Expect about")


def settled(part, rows):
    return part.matched(dict(rows.dtypes.items())).settled(
        {name: list(rows[name].dropna().unique()) for name in rows}
    )


@pytest.mark.parametrize("fit", fitted.ALL)
def test_both_fair_prices_are_the_librarys_averages_for_every_kind(fit, monkeypatch):
    for module, cells in (averaged, 40), (explainers, 90), (transformed, 40):
        monkeypatch.setattr(module, "_CELLS_AT_ONCE", cells)
    model, rows, own, options = fit()
    severity = xgb.train(CLEAN, NUMERIC, "cost", objective="reg:gamma")
    frequency = settled(load_part(model, background=rows[:10], **options), rows)
    parts = {"frequency": frequency, "severity": load_part(severity)}
    protected = [name for name in ("age", "area") if name in rows]
    policies, profiles = rows[:20], rows[protected][50:57].reset_index(drop=True)
    shares, link = np.arange(1, 8) / 28, LINKS[frequency.link]
    f = crossed(own, policies, profiles, protected)
    g = crossed(lambda frame: severity.predict(xgb.matrix(frame, NUMERIC)), policies, profiles, protected)

    debiased, free = (
        Averager(parts, profiles, shares, m).prices(policies) for m in ("debiased", "discrimination_free")
    )
    np.testing.assert_allclose(debiased["frequency"], own(policies), rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(
        debiased["fair_frequency"], link.to_response(link.to_margin(f) @ shares), rtol=1e-5
    )
    np.testing.assert_allclose(debiased["fair_severity"], np.exp(np.log(g) @ shares), rtol=1e-5)
    np.testing.assert_allclose(free["fair_frequency"], f @ shares, rtol=1e-5)
    np.testing.assert_allclose(free["fair_frequency"] * free["fair_severity"], (f * g) @ shares, rtol=1e-5)


def test_debiasing_drops_every_component_that_holds_a_protected_feature_in_deep_trees():
    booster, book = xgb.train(BOOK, max_depth=8, min_child_weight=0), BOOK[FEATURES][:40]
    found = components(lambda frame: booster.predict(xgb.matrix(frame), output_margin=True), book, book)
    kept = sum(values for term, values in found.items() if not {"age", "zone"} & set(term))
    assert max(np.abs(values).max() for term, values in found.items() if len(term) == 4) > 0.01
    part = load_part(booster, levels=xgb.levels_for())
    prices = Averager({"frequency": part}, book[["age", "zone"]], np.full(40, 1 / 40), "debiased").prices(
        book
    )
    np.testing.assert_allclose(prices["fair_frequency"], np.exp(kept), rtol=1e-5)


def test_the_calibration_has_the_papers_factors():
    """Its appendix gives c, e and c_μ, which fix the ratios of the totals."""
    c, e = 0.9904823, 0.992040
    severity = 0.9943802 / np.sqrt(e)
    found = calibration(np.array([c, c / e / severity, severity]), np.ones(3))
    assert found == pytest.approx((c, 0.9960801, 0.9943802), abs=1e-7)
    for fair_totals in [0, 1, 1], [1, -1, 1], [1, 1, np.nan], [np.inf, 1, 1]:
        assert not np.isfinite(calibration(np.ones(3), np.array(fair_totals))).all()


def measured(codes, values):
    totals = np.column_stack([np.bincount(codes, column) for column in values.T])
    return association(np.bincount(codes).astype(float), totals, (values**2).sum(axis=0), len(codes))


def test_association_is_r_for_two_groups_sees_a_u_shape_and_is_not_raised_by_many_groups():
    rng = np.random.default_rng(0)
    noise, two, five, many = rng.normal(size=2_000), *(rng.integers(k, size=2_000) for k in (2, 5, 250))
    r = np.corrcoef(two, noise - two)[0, 1]
    assert measured(two, np.column_stack([noise - two, np.full(2_000, 0.3)])) == pytest.approx(
        [-r, 0], abs=1e-3
    )
    assert measured(five, (five[:, None] - 2.0) ** 2) == pytest.approx([1])
    assert measured(many, noise[:, None]) < 0.2  # Left as it is, the ratio would be 0.35.
    assert measured(0 * two, noise[:, None]) == measured(np.arange(2_000), noise[:, None]) == 0
