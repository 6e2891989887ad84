"""Relativities by plain pandas, a row at a time, and small books whose SHAP values are given."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.stats import norm

from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.analyses.relativities.rating import Rater
from mshap_spark.analyses.relativities.refit import in_step
from mshap_spark.attribution.policies import Policies
from mshap_spark.portfolio.features import FeatureTraits
from mshap_spark.portfolio.pin import InputPin
from mshap_spark.runs.records import Record, State
from tests.motor import read_table

LOGS = dict.fromkeys(["frequency", "severity", "premium"], "log_shap")


def by_pandas(phi, levels, weights, base, start=None, confidence=0.95):
    """`base` is a level, or None for the mean. With `start`, contributions are on the response scale."""

    def describe(rows):
        mean = np.average(rows.phi, weights=rows.w)
        std = np.sqrt(np.average((rows.phi - mean) ** 2, weights=rows.w))
        error = std / np.sqrt(rows.w.sum() ** 2 / (rows.w**2).sum())
        return pd.Series(
            {
                "mean_shap": mean,
                "shap_std": std,
                "error": error,
                "n_obs": len(rows),
                "exposure_weight": rows.w.sum(),
            }
        )

    rows = pd.DataFrame({"phi": np.asarray(phi), "w": np.asarray(weights)})
    table = rows.groupby(np.asarray(levels))[["phi", "w"]].apply(describe)
    anchor = np.average(rows.phi, weights=rows.w) if base is None else table.mean_shap[base]
    error = table.pop("error")
    if start is None:
        table["relativity"] = np.exp(table.mean_shap - anchor)
    else:
        table["relativity"], error = (
            (start + table.mean_shap) / (start + anchor),
            error / (start + table.mean_shap),
        )
    if base is not None:
        error = np.sqrt(error**2 + error[base] ** 2).mask(error.index == base, 0)
    z = norm.ppf(0.5 + confidence / 2)
    return table.assign(
        lower_ci=table.relativity * np.exp(-z * error), upper_ci=table.relativity * np.exp(z * error)
    )


def levels_of(column, rows):
    """Label a portfolio's column from a factor's rows. Bands are cut by pandas."""
    present = rows[~rows.is_missing].sort_values("level_order")
    if present.level_from.isna().all() and present.level_to.isna().all():
        labels = column.astype(object).map(str)
    elif (present.level_from == present.level_to).all():
        labels = column.astype(float).map(dict(zip(present.level_from, present.level, strict=True)))
    else:
        edges = [-np.inf, *present.level_from[1:], np.inf]
        labels = pd.cut(column, edges, right=False, labels=list(present.level)).astype(object)
    return labels.where(column.notna(), "(missing)").to_numpy()


def assert_relativities(output, book, methods=LOGS, run_id=None, against_mean=False, confidence=0.95):
    """Hold every row of `relativities` and `base_rates` to pandas. `book` is in the order of its ids."""
    tables = ("runs", "part_shap", "attributions", "relativities", "base_rates")
    runs, parts, attributions, found, rates = (read_table(output, name, run_id) for name in tables)
    run, expected_claims = runs.iloc[0], parts.exposure * parts.frequency.clip(lower=0)
    phi = {role: np.stack(parts[f"{role}_shap"]) for role in ("frequency", "severity")}
    phi["premium"] = (
        sum(phi.values()) if methods["premium"] == "log_shap" else np.stack(attributions.contributions)
    )
    starts = {"frequency": run.frequency_base, "severity": run.severity_base, "premium": run.expected_value}
    claims = parts.claim_count if parts.claim_count.any() else expected_claims
    assert set(found.part) == set(methods)
    for part, factors in found.groupby("part"):
        assert set(factors.method) == {methods[part]}
        weights, product = claims if part == "severity" else parts.exposure, 1.0
        for feature, rows in factors.groupby("feature"):
            levels = levels_of(book[feature], rows)
            own = weights.where(weights.groupby(levels).transform("sum") > 0, expected_claims)
            base = None if against_mean else rows.level[rows.is_base].item()
            start = None if methods[part] == "log_shap" else starts[part]
            table = by_pandas(
                phi[part][:, list(run.feature_names).index(feature)], levels, own, base, start, confidence
            )
            rows = rows[rows.n_obs > 0].set_index("level")
            assert sorted(rows.index) == sorted(table.index)
            np.testing.assert_allclose(rows.loc[table.index, table.columns], table, rtol=1e-9, atol=1e-12)
            product = product * table.relativity[levels].to_numpy()
        assert_balance(rates.set_index("part").loc[part], attributions[part], product, weights)


def assert_balance(rates, model, product, weights, prefix=""):
    from sklearn.metrics import r2_score

    priced = rates[f"{prefix}base_rate"] * product
    assert weights @ priced == pytest.approx(weights @ model, rel=1e-10)
    assert rates[f"{prefix}r2"] == pytest.approx(r2_score(model, priced, sample_weight=weights), abs=1e-9)
    usable = ((model > 0) & (priced > 0)).to_numpy()
    ratios = np.quantile(
        (priced / model)[usable], [0.05, 0.5, 0.95], weights=weights[usable], method="inverted_cdf"
    )
    names = [f"{prefix}ratio_{name}" for name in ("p05", "median", "p95")]
    np.testing.assert_allclose(rates[names].astype(float), ratios, rtol=6e-4)


def given(
    spark, features, shap, exposure=1.0, claims=np.nan, amounts=np.nan, partitions=2, version="1", **traits
):
    """Make a run with these log contributions to frequency, and half of them to severity."""
    n, names = len(features), list(features)
    phi, is_text = np.asarray(shap, float).reshape(n, -1), (features.dtypes == "object").to_numpy()
    numbers = features.apply(lambda c: np.full(n, np.nan) if c.dtype == object else c).to_numpy(float)
    columns = {
        "policy_id": np.arange(n).astype(str),
        "frequency": np.exp(phi.sum(1) - 1),
        "severity": np.exp(phi.sum(1) / 2 + 6),
        "frequency_shap": list(phi),
        "severity_shap": list(phi / 2),
        "feature_values": pa.array(list(numbers), pa.list_(pa.float64()), from_pandas=True),
        "feature_levels": pa.array(
            np.where(is_text, features.to_numpy(object), None).tolist(), pa.list_(pa.string())
        ),
    }
    carried = {"exposure": exposure, "claim_count": claims, "claim_amount": amounts}
    columns |= {key: pa.array(np.full(n, value, float), from_pandas=True) for key, value in carried.items()}
    state = State(
        input=InputPin(format="parquet"),
        settings={"portfolio": {key: key for key, value in carried.items() if not np.isnan(value).all()}},
        model_uris={},
        exposure_feature={},
        raw_means=dict.fromkeys(names, 0.0),
        features={
            name: FeatureTraits(parts=["frequency", "severity"], is_categorical=text, **traits.get(name, {}))
            for name, text in zip(names, is_text.tolist(), strict=True)
        },
    )
    about = {"model": "m", "version": version, "link": "log", "exposure_as": "none", "shift": 0}
    record = Record(
        **{f"{role}_{key}": value for role in ("frequency", "severity") for key, value in about.items()},
        **{
            "run_id": f"v{version}",
            "name": "given",
            "input": "",
            "input_version": None,
            "alpha_rule": "absolute",
        },
        as_of=datetime.now(UTC).date(),
        started_at=datetime.now(UTC),
        frequency_base=-1,
        severity_base=6,
        feature_names=names,
        n_policies=n,
        expected_value=150,
        state=state,
    )
    return Policies(record, spark.createDataFrame(pa.table(columns)).repartition(partitions))


def rate(policies, others, settings, given):
    rater = Rater(policies, settings)
    in_step([(policies, rater.refit())])
    return rater.rating(policies.scan(*rater.measures), others, given)


def rated(policies, *others, **settings):
    """Return the stage's tables by name, its base rates by part, and its warnings."""
    rating = rate(policies, list(others), *[RelativitiesConfig(**settings)] * 2)
    tables = {table.name: rows for table, rows in rating.rows.items()}
    tables["base_rates"] = pd.DataFrame(rating.base_rates).set_index("part")
    return tables | {"warnings": [check for check in rating.checks if not check.passed]}


def factor(rows, feature, part="frequency"):
    return rows[(rows.part == part) & (rows.feature == feature)].sort_values("level_order").set_index("level")
