"""The proxy check on real Spark, over SHAP values that the tests plant."""

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from mshap_spark.analyses.fairness.groups import Groups
from mshap_spark.analyses.fairness.proxies import Proxies
from mshap_spark.analyses.fairness.statistics import split_levels
from mshap_spark.stats.factors import by_value
from tests.rating import given

N = 20_000


@pytest.fixture(scope="module")
def measured(spark):
    """Each job is mostly of one sex. A fleet's cars have none, and a survey asked one policy in ten."""
    rng, job = np.random.default_rng(0), np.arange(N) % 100
    is_mens, fleet = (rng.random(100) < 0.5)[job], rng.random(N) < 0.3
    sex = np.where(fleet, np.nan, is_mens ^ (rng.random(N) < 0.1))
    book = pd.DataFrame({"sex": sex, "asked": np.where(rng.random(N) < 0.1, sex, np.nan), "lost": np.nan})
    policies = given(spark, pd.DataFrame({"job": job + 0.0, "fleet": fleet + 0.0}), np.c_[is_mens, fleet])
    rows = policies.part_shap.select("*", *map(policies.value, ["job", "fleet"]))
    columns = book.set_axis(["g0", "g1", "g2"], axis=1).assign(policy_id=np.arange(N).astype(str))
    portfolio = rows.select("policy_id", "exposure", "claim_count", "x0", "x1").join(
        F.broadcast(spark.createDataFrame(columns)), "policy_id"
    )
    groups = Groups([by_value(name, [0, 1]) for name in book], "rows")
    found = pd.DataFrame(Proxies.measured(policies, groups, portfolio).rows(0.3, 30))
    return book.corrwith(pd.Series(is_mens)), found[found.part == "frequency"].set_index(
        ["protected", "feature"]
    )


@pytest.mark.parametrize("protected", ["sex", "asked"])
@pytest.mark.slow
def test_a_code_held_as_a_number_is_a_proxy_among_the_policies_whose_group_is_known(measured, protected):
    correlations, found = measured
    assert found.association[protected, "job"] == pytest.approx(correlations[protected], abs=1e-3)
    assert found.is_strong[protected].to_dict() == {"job": True, "fleet": False}


@pytest.mark.slow
def test_a_column_with_no_known_groups_is_not_measured(measured):
    assert set(measured[1].index.get_level_values("protected")) == {"sex", "asked"}


@pytest.mark.parametrize("seed", range(5))
def test_runs_stay_within_a_level_and_are_thin_only_if_it_is(seed):
    rng = np.random.default_rng(seed)
    bins = pd.DataFrame({"level": np.sort(rng.integers(40, size=250)), "n": rng.integers(1, 80, 250)})
    runs = bins.groupby(split_levels(bins.level.to_numpy(), bins.n.to_numpy()))
    assert (runs["level"].nunique() == 1).all()
    assert (runs.n.sum() >= runs["level"].first().map(bins.groupby("level").n.sum()).clip(upper=100)).all()
    assert runs.n.sum().max() < 280
