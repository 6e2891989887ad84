"""The performance tables from a full sort, pandas and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import d2_tweedie_score, mean_tweedie_deviance

from tests.oracles import lorenz_gini

POWERS = {"frequency": 1, "severity": 2, "premium": 1.5}


def judged(book, part, prices, years, count, amount, cap=np.inf, severity=np.nan):
    """Give each known policy's weight, actual total and prices. `prices` is by model."""
    amount = np.minimum(amount, cap * np.fmax(count, 1))
    weight, actual = years, count
    if part == "severity":
        weight, actual = count, np.where((count > 0) & (amount > 0), amount, np.nan)
    elif part == "premium":
        actual = np.where(
            np.isnan(amount), np.where(count == 0, 0, count * np.minimum(severity, cap)), amount
        )
    return book.assign(weight=weight, actual=actual, **prices).dropna(subset="actual")


def metrics(rows, model, power, as_priced=True):
    rate, price, weight = (
        (rows.actual / rows.weight).to_numpy(),
        rows[model].to_numpy(),
        rows.weight.to_numpy(),
    )
    ratio, options = rows.actual.sum() / (weight @ price), {"sample_weight": weight, "power": power}
    gini = lorenz_gini(rate, price, weight)
    return {
        "gini": gini,
        "normalised_gini": gini / lorenz_gini(rate, rate, weight),
        "deviance": mean_tweedie_deviance(rate, price, **options),
        "balanced_deviance": mean_tweedie_deviance(rate, ratio * price, **options),
        "deviance_explained": d2_tweedie_score(rate, price if as_priced else ratio * price, **options),
        "actual_over_expected": ratio,
    }


def running(rows, score, totals, shares):
    """Sort by the score, and give each total up to these shares of the weight."""
    steps = pd.DataFrame({"weight": rows.weight, **totals}).groupby(np.asarray(score)).sum().cumsum()
    x = np.append(0, steps.weight / steps.weight.iloc[-1])
    return {name: np.interp(shares, x, np.append(0, steps[name])) for name in totals}


def assert_binned(found, rows, score, totals, slack):
    """The bins hold equal weight, and each has the totals of the exact order's policies between its ends."""
    found = found.sort_values("bin")
    shares = found.exposure.cumsum() / rows.weight.sum()
    np.testing.assert_allclose(shares, found.bin / len(found), atol=0.001)
    for name, expected in running(rows, score, totals, shares).items():
        np.testing.assert_allclose(found[name].cumsum(), expected, rtol=0, atol=slack * expected[-1])


def assert_tables(table, rows, part, models=("champion",), by=(), slack=1e-5):
    """`table` gives a table's rows for one coverage. `slack` allows for a library's single precision."""

    def own(name, **equal):
        found, equal = table(name), equal | {"part": part}
        return found[(found[list(equal)] == pd.Series(equal)).all(axis=1)]

    as_priced = own("model_metrics").claim_cap.isna().all()  # Every tariff in these tests has a cap too.
    expected = {model: metrics(rows, model, POWERS[part], as_priced) for model in models}
    for model in models:
        found = own("model_metrics", model=model).set_index("metric")
        assert set(found.n_policies) == {len(rows)}
        assert (found.lower_ci <= found.value + 1e-12).all()
        assert (found.value <= found.upper_ci + 1e-12).all()
        for name, value in expected[model].items():
            assert found.value[name] == pytest.approx(
                value, rel=1e-5, abs=2e-4 if "gini" in name else 1e-6
            ), name
        totals = {"actual": rows.actual, "expected": rows.weight * rows[model]}
        assert_binned(own("lift", model=model), rows, rows[model], totals, slack)
        curve = own("lorenz_curve", model=model)
        shares = running(rows, rows[model], totals, curve.exposure_share)["actual"] / rows.actual.sum()
        assert len(curve) == 101
        np.testing.assert_allclose(curve.actual_share, shares, atol=slack)
        for feature, levels in dict(by).items():
            sums = (
                pd.DataFrame({"n_policies": 1, "exposure": rows.weight, **totals}).groupby(levels(rows)).sum()
            )
            found = own("actual_vs_expected", model=model, feature=feature).set_index("level")
            assert set(found.index) == set(sums.index), feature
            np.testing.assert_allclose(found.loc[sums.index, list(sums)], sums, rtol=1e-5)
    if "challenger" in models:
        found = own("model_comparison").set_index("metric").difference
        for name, value in expected["champion"].items():
            change = expected["challenger"][name] - value
            assert found[name] == pytest.approx(
                change, abs=2e-4 if "gini" in name else 2e-6 * max(value, 1)
            ), name
        totals = {"actual": rows.actual} | {model: rows.weight * rows[model] for model in models}
        assert_binned(own("double_lift"), rows, (rows.challenger / rows.champion).round(12), totals, slack)


def assert_dislocation(table, book, years, old, new, by=()):
    bands = (
        table("dislocation").fillna({"change_from": -np.inf, "change_to": np.inf}).sort_values("change_from")
    )
    scale = (years @ old) / (years @ new)
    for ending, change in ("", new / old - 1), ("_same_total", scale * new / old - 1):
        codes = np.searchsorted(bands.change_to, change, "right")
        counts, exposure = (np.bincount(codes, each, len(bands)) for each in (None, years))
        off = 1 + len(book) // 50_000  # Single precision may put a policy over an edge.
        np.testing.assert_allclose(bands[f"n_policies{ending}"], counts, atol=off)
        np.testing.assert_allclose(bands[f"exposure{ending}"], exposure, atol=off)
        assert bands[f"n_policies{ending}"].sum() == len(book)
    segments = table("dislocation_segments")
    assert segments[segments.feature.isna()].change.item() == pytest.approx(1 / scale - 1, abs=1e-6)
    for feature, levels in dict(by).items():
        sums = pd.DataFrame({"old": years * old, "new": years * new}, book.index).groupby(levels(book)).sum()
        found = segments[segments.feature == feature].set_index("level").loc[sums.index]
        np.testing.assert_allclose(found.change, sums.new / sums.old - 1, atol=1e-6)
        np.testing.assert_allclose(found.change_same_total, scale * sums.new / sums.old - 1, atol=1e-6)
