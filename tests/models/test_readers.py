"""The claims that every reader must meet. `whole_job/test_readers_on_spark.py` runs them all in a job."""

import re

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

from mshap_spark import InputError, load_part
from mshap_spark.models.sources import mlflow_at
from tests import oracles, readers
from tests.books import FEATURES, assert_prices, rebuilt
from tests.readers import AS_MISSING, BOOK, GAPPY, REFUSED

BACKGROUND, ROWS = BOOK[FEATURES][:12], BOOK[FEATURES][100:103]
TO_MARGIN = {"log": np.log, "logit": logit, "identity": np.asarray}
IN_SPARK = [pytest.mark.spark, pytest.mark.slow, pytest.mark.xdist_group("readers")]
CASES = [
    *readers.PLAIN,
    *readers.IN_FILES,
    *(pytest.param(each, marks=IN_SPARK) for each in readers.IN_SPARK),
]


@pytest.fixture(scope="module", params=CASES, ids=lambda make: make.__name__)
def case(request, tmp_path_factory):
    spark = request.getfixturevalue("spark") if request.param in readers.IN_SPARK else None
    return readers.case_of(request.param, tmp_path_factory.mktemp("reader"), spark)


@pytest.fixture(scope="module")
def part(case):
    return load_part(case.model, **case.options, background=BACKGROUND)


def brute_force(price, link, features):
    """Shapley values by their definition. Every hybrid is priced in one call, which Spark needs."""
    members = np.arange(1 << len(features))[:, None] >> np.arange(len(features)) & 1
    hybrids = [
        BACKGROUND.assign(
            **{name: ROWS[name].iloc[i] for name, known in zip(features, each, strict=True) if known}
        )
        for i in range(len(ROWS))
        for each in members
    ]
    margins = TO_MARGIN[link](price(pd.concat(hybrids, ignore_index=True)).astype(float))
    worth = margins.reshape(len(ROWS), len(members), -1).mean(axis=2)
    values = oracles.shapley(lambda known: worth[:, sum(1 << j for j in known)], len(features))
    return values.T, worth[0, 0]


def test_it_is_read_exactly_and_gives_its_own_librarys_prices(case, part):
    assert (part.link, part.explainer.slow_because) == (case.link, None)
    assert_prices(part, BOOK, case.price(BOOK))


def test_its_values_are_the_shapley_values_by_brute_force(case, part):
    values = part.shap_values(ROWS)
    if not case.folds:
        expected, base = brute_force(case.price, case.link, part.features)
        np.testing.assert_allclose(values, expected, atol=2e-6 * max(1, abs(base)))
        assert part.base_value == pytest.approx(base, rel=1e-6, abs=1e-6)
        return
    # A mean of prices has, in money, the mean of the models' own values.
    each = [brute_force(price, "log", part.features) for price in case.folds]
    amounts = [oracles.from_log_scale(np.insert(phi, phi.shape[1], base, axis=1))[0] for phi, base in each]
    ours = oracles.from_log_scale(np.insert(values, values.shape[1], part.base_value, axis=1))[0]
    np.testing.assert_allclose(ours, np.mean(amounts, axis=0), atol=1e-8)


def test_a_missing_value_has_the_librarys_price_or_is_refused_by_its_column(case, part):
    if case.nulls == REFUSED:
        for name in "age", "area":
            with pytest.raises(InputError, match=f"'{name}' holds a null"):
                part.shap_values(BOOK.assign(**{name: GAPPY[name]}))
    else:
        assert_prices(part, GAPPY, case.price(GAPPY))


def test_an_unseen_level_is_refused_or_priced_by_the_stated_rule(case, part):
    rows = BOOK[:40].assign(area=BOOK.area[:40].mask(BOOK.index[:40] % 2 == 0, "mars"))
    if case.unseen == REFUSED:
        with pytest.raises(InputError, match="'area' holds 'mars', which the model cannot price"):
            part.shap_values(rows)
    else:
        blanked = rows.assign(area=rows.area.mask(rows.area == "mars"))
        assert_prices(part, rows, case.price(blanked if case.unseen == AS_MISSING else rows))


def test_a_workers_copy_gives_a_policy_the_same_values_in_any_batch(part):
    copy = cloudpickle.loads(cloudpickle.dumps(part.for_workers()))
    alone = np.concatenate([copy.shap_values(BOOK[i : i + 1]) for i in range(8)])
    np.testing.assert_allclose(alone, part.shap_values(BOOK)[:8], rtol=1e-12, atol=1e-12)
    assert not re.search(rb"pyspark|interpret\.|statsmodels\.[a-z]", cloudpickle.dumps(part.for_workers()))


def test_it_prices_mixes_of_policies_as_its_library_does(case, part):
    pool, players = part.rows(pd.concat([BACKGROUND, ROWS[:1]])), np.arange(len(part.features))
    worth = part.explainer.coalition_margins(pool, players, len(players))
    mixed = BACKGROUND.assign(**{name: ROWS[name].iloc[0] for name in part.features[::2]})
    expected = TO_MARGIN[case.link](case.price(mixed).astype(float))
    np.testing.assert_allclose(worth[:, sum(1 << j for j in players[::2])], expected, rtol=1e-5, atol=1e-5)


def test_its_components_are_those_by_brute_force(case, part):
    if case.folds:
        with pytest.raises(InputError, match="no exact components"):
            part.decompose(ROWS)
        return
    found = part.decompose(ROWS)
    np.testing.assert_allclose(
        found.intercept + found.main.sum(axis=1) + found.pairs.sum(axis=1) + found.remainder,
        TO_MARGIN[case.link](case.price(ROWS).astype(float)),
        rtol=1e-5,
        atol=1e-5,
    )
    others = [name for name in FEATURES if name != "age"]
    by_age = TO_MARGIN[case.link](oracles.crossed(case.price, ROWS, BACKGROUND, others)).mean(axis=1)
    np.testing.assert_allclose(found.main["age"] + found.intercept, by_age, rtol=1e-5, atol=1e-5)


def test_it_comes_back_from_mlflow_with_the_same_values(case, part, registry, tmp_path):
    def logged(location):
        run = registry.client.create_run(registry.experiment).info.run_id
        registry.client.log_artifact(run, location)
        return f"runs:/{run}/{location.rpartition('/')[2]}"

    saved = case.save(tmp_path / "model")
    keys = {
        key: list(map(logged, each)) if isinstance(each, list) else logged(each)
        for key, each in saved.items()
    }
    with mlflow_at(registry.config):
        loaded = load_part(**case.options | keys, background=BACKGROUND)
    assert loaded.explainer.slow_because is None
    np.testing.assert_allclose(loaded.shap_values(BOOK), part.shap_values(BOOK), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(rebuilt(loaded, BOOK), loaded.predict(BOOK), rtol=1e-5)
