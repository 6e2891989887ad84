"""What needs no Spark: the config's refusals, the loadings, and `mshap` on link-scale values."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mshap_spark import InputError, load_part, mshap
from mshap_spark.analyses.registry import load_config
from mshap_spark.attribution.loadings import loaded
from tests import xgb
from tests.covers import FREQUENCY, SEVERITY, TWEEDIE, covered_book, train_tweedie

YEARLY, PER_CLAIM = {"model": "a.json", "exposure_as": "weight"}, {"model": "b.json"}
BOOK = {"name": "motor", "portfolio": {"path": "book.csv"}, "output": {"path": "out"}}
COVERAGES = {
    "damage": {"frequency": YEARLY, "severity": PER_CLAIM, "claim_count": "n"},
    "injury": {"premium": YEARLY, "covered": "has_injury"},
}
OVERRIDE = {"feature": "age", "level": 30, "relativity": 1, "reason": "Agreed"}


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"frequency": YEARLY, "severity": PER_CLAIM}, "both coverages and a top-level frequency"),
        ({"coverages": {"a": {"premium": YEARLY, "severity": PER_CLAIM}}}, "both premium and severity"),
        ({"coverages": {"a": {"frequency": YEARLY}}}, "give severity. If one model"),
        ({"coverages": {"Total": {"premium": YEARLY}}}, "stands for the sum"),
        ({"coverages": {}}, "from 1 to 30 coverages"),
        ({"loadings": [{"name": "fee", "share": 1}]}, "A share is from 0 to under 1"),
        ({"loadings": [{"name": "fee", "share": "15%"}]}, "Write it as in 0.15"),
        ({"loadings": [{"name": "fee", "factor": 0}]}, "A factor is above 0"),
        ({"loadings": [{"name": "fee", "amount": None}]}, "give a number, or the name of a column"),
        ({"loadings": [{"name": "fee", "amount": 1, "factor": 2}]}, "exactly one of"),
        ({"loadings": [{"name": "fee", "amount": 1}] * 2}, "'fee'"),
        ({"fidelity": {"coverages": ["injuy"]}}, "The closest is 'injury'"),
        ({"decomposition": {"coverages": "total"}}, "the total has no decomposition"),
        ({"surrogate": {"coverages": "total"}}, "the total has no surrogate"),
        ({"surrogate": {"coverages": "injury"}}, "Set coverages.injury.claim_amount"),
        ({"xper": {"coverages": "total"}}, "Set coverages.damage.claim_amount and coverages.injury"),
        ({"xper": {"coverages": "injury", "part": "severity"}}, "a single model has no severity"),
        ({"relativities": {"overrides": [OVERRIDE | {"part": "frequency"}]}}, "Name its coverage"),
        ({"relativities": {"overrides": [OVERRIDE | {"coverage": "theft"}]}}, "no coverage 'theft'"),
    ],
)
def test_a_bad_config_names_its_cause(sections, message):
    with pytest.raises(InputError, match=message):
        load_config(BOOK | {"coverages": COVERAGES} | sections)


def test_the_example_config_loads():
    config = load_config(Path(__file__).parents[2] / "conf/coverages.yml")
    assert (len(config.models), [each.kind for each in config.loadings]) == (
        3,
        ["factor", "amount", "share", "minimum"],
    )


def test_loadings_apply_in_order():
    amounts, prices = loaded(
        np.array([100.0, 10.0]), ["amount", "factor", "minimum", "share"], np.array([[20, 1.5, 60, 0.25]] * 2)
    )
    assert (amounts.tolist(), prices.tolist()) == ([[20, 60, 0, 60], [20, 15, 15, 20]], [240, 80])


def test_mshap_sums_coverages_from_link_scale_values():
    book = covered_book(n=500)
    paid = book[book.claims > 0]
    boosters = xgb.train(book, FREQUENCY), xgb.train(paid, SEVERITY, "amount", objective="reg:gamma")
    tweedie = train_tweedie(book)
    parts = [load_part(model) for model in (*boosters, tweedie)]
    a, b, c = (pd.DataFrame(part.shap_values(book), columns=part.features) for part in parts)
    bases = [part.base_value for part in parts]
    total = mshap(a, b, *bases[:2], links="log") + mshap(
        c, base_1=bases[2], links="log", covered=book.has_injury
    )

    injury, k = tweedie.predict(book[TWEEDIE]), book.has_injury
    premium = boosters[0].predict(xgb.matrix(book, FREQUENCY)) * boosters[1].predict(
        xgb.matrix(book, SEVERITY)
    )
    premium = premium + k * injury
    values = pd.DataFrame(total.values, columns=total.feature_names)
    assert total.expected_value == pytest.approx(premium.mean(), rel=1e-5)
    np.testing.assert_allclose(total.expected_value + values.sum(axis=1), premium, rtol=1e-5)
    np.testing.assert_allclose(values.has_injury, injury[k].mean() * (k - k.mean()), rtol=1e-6)
    assert not values.limit[~k].any()
    with pytest.warns(UserWarning, match='add links="log"'):
        mshap(a, b, bases[0] - 2, bases[1])
    with pytest.raises(InputError, match="one for each model"):
        mshap(a, b, *bases[:2], links=["log"])
    with pytest.raises(InputError, match="covered must be true or false"):
        mshap(c, base_1=bases[2], links="log", covered=book.claims)
    with pytest.raises(InputError, match="pair by name"):
        mshap(a.to_numpy(), base_1=1) + mshap(b.to_numpy(), base_1=1)
