"""The one definition of a known outcome, and what is said of the outcomes that are not."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import roc_auc_score

from mshap_spark import load_part
from mshap_spark.analyses.common.cells import outcome
from mshap_spark.analyses.xper.change import as_recorded, kept_fewer_claims
from mshap_spark.analyses.xper.config import XperConfig
from mshap_spark.analyses.xper.metrics import NO_NUISANCE, Metric
from mshap_spark.analyses.xper.outcomes import count_outcomes
from mshap_spark.analyses.xper.values import Solver
from mshap_spark.attribution.claims_checks import claims_checks
from mshap_spark.stats.experience import CLAIMS, experience_in, experience_sums
from mshap_spark.stats.outcomes import NUMPY, outcome_of

NAN = np.nan
COLUMNS = ["exposure", "claim_count", "claim_amount", "severity"]
# Each policy's columns, then its rate for each part.
CASES = pd.DataFrame(
    [
        (0.5, 2, 300, 100, 4, 150, 600),
        (0.5, 2, NAN, 100, 4, NAN, 400),  # Claims with no amount.
        (0.5, 0, NAN, 100, 0, NAN, 0),  # A join of claims to policies leaves this.
        (0.5, 1, 0, 100, 2, NAN, 0),  # Closed with no payment.
        (0.5, NAN, 300, 100, NAN, NAN, 600),
        (0.5, NAN, NAN, 100, NAN, NAN, NAN),
        (0.0, 1, 300, 100, NAN, 300, NAN),
    ],
    columns=[*COLUMNS, "frequency rate", "severity rate", "premium rate"],
    dtype=float,
)


def on_spark(spark, rows):
    return spark.createDataFrame(pa.Table.from_pandas(rows[COLUMNS].astype(float), preserve_index=False))


@pytest.mark.parametrize("part", ["frequency", "severity", "premium"])
def test_numpy_and_spark_know_the_same_outcomes(spark, part):
    found, expected = outcome_of(part, *CASES[COLUMNS].to_numpy().T, NUMPY), CASES[f"{part} rate"]
    assert found.has_rate.tolist() == expected.notna().tolist()
    assert (found.total[found.has_rate] / found.weight[found.has_rate]).tolist() == list(expected.dropna())
    known = outcome(part)
    rows = (
        on_spark(spark, CASES)
        .where(known.has_rate)
        .select(known.total.alias("total"), known.weight.alias("weight"))
        .collect()
    )
    assert [row.total / row.weight for row in rows] == list(expected.dropna())


def test_xper_counts_the_policies_and_names_what_gives_a_metric_no_value(spark):
    def counted(rows, **settings):
        return count_outcomes(on_spark(spark, rows), Metric(XperConfig(**settings)))

    assert counted(CASES, part="premium") == (5, 2, 1, None)
    for rows, settings, said in (
        (CASES.assign(claim_amount=-1), {"part": "premium"}, "no value for a negative amount"),
        (CASES.assign(claim_amount=NAN), {"part": "premium"}, "no claim has one"),
        (CASES.assign(claim_count=0), {"metric": "auc"}, "outcomes are all alike"),
        (CASES.assign(claim_count=0), {}, "a book with no claims"),
        (CASES[:2], {"part": "severity"}, "the book has 1"),
    ):
        assert said in counted(rows, **settings).obstacle


def test_fremtpl2s_claims_with_no_amount_bias_no_features_value(data_dir):
    """Its own counts and blanks, with planted amounts. The truth is the same book with every amount."""
    book, paid = (pd.read_parquet(data_dir / f"freMTPL2{name}.parquet") for name in ("freq", "sev"))
    count, years = book.ClaimNb.to_numpy(), book.Exposure.to_numpy()
    is_blank = (count > 0) & ~book.IDpol.isin(paid.IDpol).to_numpy()
    assert (is_blank.sum(), (count > 0).sum()) == (9_116, 34_060)
    rows = pd.DataFrame({"new": (book.VehAge == 0) + 0.0, "bonus": np.log(book.BonusMalus / 50)})
    targets = count / years, 1_500 * np.exp(0.3 * rows.bonus)
    models = [PoissonRegressor(alpha=0, solver="newton-cholesky").fit(rows, y, years) for y in targets]
    frequency, severity = (model.predict(rows) for model in models)
    amount = np.random.default_rng(0).gamma(2 * count, severity / 2)
    ours = outcome_of("premium", years, count, np.where(is_blank, NAN, amount), severity, NUMPY)
    assert ours.has_rate.all()
    assert (ours.is_estimated == is_blank).all()

    metric = Metric(XperConfig(part="premium"))
    solver = Solver(list(map(load_part, models)), list(rows), metric, NO_NUISANCE, 2)

    def values(cost, kept=slice(None)):
        found, _ = solver.values(rows[kept], (cost / years)[kept], years[kept], years[kept], 0)
        return np.average(found, axis=0, weights=years[kept])

    truth, found, dropped = values(amount), values(ours.total), values(amount, ~is_blank)
    np.testing.assert_allclose(found[1:], truth[1:], rtol=0.05)  # The planted amounts' own luck.
    assert found.sum() == pytest.approx(truth.sum(), rel=0.02)
    assert dropped.sum() < 0.92 * truth.sum()
    assert abs(dropped[1]) < 0.1 * abs(truth[1])  # Left out, a new car seems to earn nothing.
    auc = [
        roc_auc_score(each > 0, frequency * severity, sample_weight=years) for each in (ours.total, amount)
    ]
    assert auc[0] == auc[1]


def warnings_of(count, amount):
    count, amount = np.broadcast_arrays(np.array(count, float), np.array(amount, float))
    ones = np.ones(len(count))
    checks = claims_checks(
        {"frequency": 1, "severity": 100},
        experience_in(
            experience_sums(
                dict(
                    zip(
                        [*CLAIMS, "frequency", "severity"],
                        [ones, count, amount, ones, 100 * ones],
                        strict=True,
                    )
                )
            )
        ),
    )
    return " ".join(check.message for check in checks if check.check != "claims_balance")


@pytest.mark.parametrize(
    ("count", "amount", "said"),
    [
        ([0, 1, 2, 1], [NAN, 90, NAN, NAN], "2 of the 3 policies with claims have no amount"),
        ([NAN, NAN, 1], [NAN, NAN, 90], "2 policies have no claim count, and no policy has a count of 0"),
        ([0, NAN, 1], [0, 90, 90], "1 policy has an amount but no claim count"),
        (NAN, [0, NAN, NAN, 90], "2 policies have no amount, and no count says whether they claimed"),
    ],
)
def test_blanks_that_go_by_the_outcome_are_counted_in_a_warning(count, amount, said):
    assert said in warnings_of(count, amount)


@pytest.mark.parametrize(
    ("count", "amount"), [([0, 1, NAN], [NAN, 90, NAN]), ([0, 1], NAN), ([NAN, NAN], NAN), (NAN, [0, 90])]
)
def test_other_blanks_need_no_warning(count, amount):
    assert not warnings_of(count, amount)


def test_a_premium_measured_without_the_blank_claims_is_told_from_one_with_them():
    settings = XperConfig(part="premium")
    older, whole, blank = (
        SimpleNamespace(state=SimpleNamespace(notes={"xper": xper}))
        for xper in (settings.identity, as_recorded(settings, 0), as_recorded(settings, 9))
    )
    assert kept_fewer_claims(older, blank)
    assert not kept_fewer_claims(whole, blank)
    assert not kept_fewer_claims(older, whole)
