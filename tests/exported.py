"""Price a book from an exported JSON file, in plain pandas. Nothing here imports the product."""

import json

import numpy as np
import pandas as pd
import pytest


def levels_in(factor, column):
    """Name each policy's level, or leave it null."""
    found = pd.Series(None, column.index, object)
    if factor["kind"] != "levels":
        column = (column.astype(str) if factor["is_float32"] else column).astype(float)
        column = column.mask(column.isin(factor["missing_markers"]))
    for level in sorted(factor["levels"], key=lambda each: not each.get("is_other")):
        holds = column.isna() & level["is_missing"]
        if "members" in level:
            holds |= column.notna() & (
                column.astype(str).isin(level["members"]) | level.get("is_other", False)
            )
        elif "value" in level:
            holds = column == level["value"]
        elif "from" in level:
            assert factor["closed"] == "left"
            ends = (
                -np.inf if level["from"] is None else level["from"],
                np.inf if level["to"] is None else level["to"],
            )
            holds = column.between(*ends, "left")
        found[holds] = level["level"]
    return found


def price(table, book):
    levels = {each["feature"]: levels_in(each, book[each["feature"]]) for each in table["factors"]}
    prices = pd.Series(table["base_rate"], book.index)
    for factor in table["factors"]:
        prices *= levels[factor["feature"]].map(
            {each["level"]: each["relativity"] for each in factor["levels"]}
        )
    for pair in table["interactions"]:
        cells = pd.Series({tuple(each["levels"]): each["relativity"] for each in pair["cells"]})
        prices *= cells.reindex(
            pd.MultiIndex.from_arrays([levels[name] for name in pair["features"]])
        ).to_numpy()
    assert prices.notna().all()
    return prices.to_numpy()


def assert_export_prices(file, book, table, is_balanced, policies=None):
    """Hold the product's totals and shares to the file's prices. `table` reads one of the run's tables."""
    policies = table("part_shap") if policies is None else policies
    for part, exported in json.loads(file.read_text("utf-8"))["parts"].items():
        prices, model = price(exported, book), policies[part].to_numpy()
        weights = (policies.claim_count.fillna(0) if part == "severity" else policies.exposure).to_numpy()
        totals = pd.DataFrame({"model_total": weights * model, "table_total": weights * prices}, book.index)
        fit = table("table_fit")
        for factor in exported["factors"]:
            sums = totals.groupby(levels_in(factor, book[factor["feature"]])).sum()
            found = fit[(fit.part == part) & (fit.feature == factor["feature"])].set_index("level")
            assert set(found.index) == set(sums.index)
            np.testing.assert_allclose(found.loc[sums.index, list(sums)], sums, rtol=1e-9, atol=1e-9)
            if is_balanced:
                np.testing.assert_allclose(sums.table_total, sums.model_total, rtol=1e-3)
        assert_closeness(table("base_rates").set_index("part").loc[part], model, prices, weights)


def assert_closeness(rates, model, prices, weights):
    gaps = np.abs(prices[model > 0] / model[model > 0] - 1)
    assert [rates.within_5, rates.within_10] == pytest.approx(
        [(gaps <= 0.05).mean(), (gaps <= 0.1).mean()], abs=0.004
    )
    dearest = np.argsort(model)[-len(model) // 10 :]
    bias = weights[dearest] @ prices[dearest] / (weights[dearest] @ model[dearest]) - 1
    assert rates.dearest_bias == pytest.approx(bias, abs=0.002)
