"""Settings that cannot work are refused when the config is read."""

import pytest

from mshap_spark.analyses.registry import load_config
from mshap_spark.errors import InputError

MODEL = {"model": "m.json", "exposure_as": "offset"}
PLAIN = {"frequency": MODEL, "severity": MODEL}
SINGLE = {"premium": MODEL}
COVERED = {"coverages": {"fire": PLAIN | {"claim_count": "n"}, "theft": SINGLE}}
COLUMN = {"challenger": {"column": "tariff"}}


@pytest.mark.parametrize(
    ("book", "claims", "performance", "message"),
    [
        (PLAIN, [], {}, "judges prices by real claims. Set portfolio.claim_count or portfolio.claim_amount"),
        (SINGLE, ["claim_count"], {}, "Set portfolio.claim_amount, or leave"),
        (PLAIN, [], {"challenger": {}}, "either the models .* or a column"),
        (PLAIN, [], {"challenger": {"column": "c", "frequency": MODEL}}, "either the models"),
        (PLAIN, [], {"challenger": SINGLE | {"frequency": MODEL}}, "both premium and frequency"),
        (SINGLE, [], {"challenger": {"frequency": MODEL}}, "performance.challenger: give severity"),
        (PLAIN, [], {"challenger": {"coverages": {"fire": SINGLE}}}, "has no coverages"),
        (COVERED, [], {"challenger": SINGLE}, "under performance.challenger.coverages"),
        (COVERED, [], {"challenger": {"coverages": {"fier": SINGLE}}}, "The closest is 'fire'"),
        (PLAIN, ["claim_count"], {"gates": [{"metric": "gini", "at_least": 0.1}]}, "can be on 'frequency'"),
        (COVERED, [], {"gates": [{"metric": "gini", "at_least": 0.1}]}, "can be on 'fire frequency'"),
        (PLAIN, ["claim_amount"], {"gates": [{"challenger_is": "better"}]}, "add performance.challenger"),
        (PLAIN, ["claim_amount"], {"gates": [{"at_least": 0.1}]}, "give the metric"),
        (PLAIN, ["claim_amount"], {"gates": [{"metric": "gini"}]}, "give either at_least"),
        (
            PLAIN,
            ["claim_amount"],
            {"gates": [{"metric": "gini", "at_least": 1, "at_most": 0}]},
            "nothing could",
        ),
        (
            PLAIN,
            ["claim_amount"],
            COLUMN | {"gates": [{"metric": "deviance", "challenger_is": "better"}]},
            "no verdict",
        ),
        (
            PLAIN,
            ["claim_count"],
            COLUMN | {"gates": [{"part": "frequency", "challenger_is": "better"}]},
            "cannot be",
        ),
        (PLAIN, ["claim_amount"], {"claim_cap": 0}, "claim_cap"),
    ],
)
def test_a_setting_that_cannot_work_is_refused_with_the_way_out(book, claims, performance, message):
    portfolio = {"path": "p.parquet"} | {key: key for key in claims}
    with pytest.raises(InputError, match=message):
        load_config(
            {"name": "b", "portfolio": portfolio, "output": {"path": "o"}, **book, "performance": performance}
        )
