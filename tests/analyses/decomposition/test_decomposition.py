"""The decomposition stage, through the job, against XGBoost's own predictions."""

import numpy as np
import pandas as pd
import pytest

from mshap_spark.analyses.registry import load_config, open_lake
from mshap_spark.pipeline.plan import all_stages, plan
from mshap_spark.runs.history import find_record
from mshap_spark.runs.run import Run
from mshap_spark.runs.writer import RunWriter
from tests.analyses.gendered import BLACK_BOX, FEATURES, RATING, N
from tests.oracles import components

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("gendered")]


@pytest.fixture(scope="module")
def truth(gendered):
    """By part and set of features, with all higher orders under one key."""
    rows, found = gendered.book[FEATURES["frequency"]], {}
    for part in FEATURES:
        terms = components(lambda frame, part=part: gendered.margin(part, frame), rows, rows)
        found[part] = {term: values for term, values in terms.items() if len(term) <= 2}
        found[part]["remainder"] = sum(values for term, values in terms.items() if len(term) > 2)
    return found | {"premium": {term: x + found["severity"][term] for term, x in found["frequency"].items()}}


def term_of(row):
    return (
        "remainder" if row.kind == "remainder" else tuple(filter(pd.notna, [row.feature, row.other_feature]))
    )


def test_the_strengths_are_those_of_the_components_by_brute_force(gendered, truth):
    weights, table = gendered.book.exposure, gendered.table("decomposition")
    assert {*zip(table.scale, table.n_background, strict=True)} == {("log", N)}
    for part, terms in truth.items():
        rows, margin = {term_of(r): r for r in table[table.part == part].itertuples()}, sum(terms.values())
        assert {term for term, values in terms.items() if np.abs(values).max() > 1e-5} <= set(rows)
        for term, row in rows.items():
            (variance, covariance), (_, total) = np.cov(terms[term], margin, aweights=weights, ddof=0)
            mean, size = np.average([terms[term], np.abs(terms[term])], axis=1, weights=weights)
            expected = mean, size, np.sqrt(variance), covariance / total
            assert (row.mean, row.mean_abs, row.strength, row.share) == pytest.approx(expected, abs=1e-5)
    assert "Strongest: gender × age" in gendered.said


def test_the_effects_are_means_on_the_rating_levels(gendered, truth):
    book, table = gendered.book, gendered.table("decomposition_effects")
    levels = {name: book[name].astype(int).astype(str) for name in ("gender", "parking")}
    levels["age"] = np.select([book.age < 40, book.age >= 40], ["<40", ">=40"], "(missing)")
    levels["engine"] = np.select([book.engine < 0, book.engine < 2], ["<0", "[0, 2)"], ">=2")
    for row in table.itertuples():
        here = (levels[row.feature] == row.level) & (
            row.kind == "main" or levels[row.other_feature] == row.other_level
        )
        effect = np.average(truth[row.part][term_of(row)][here], weights=book.exposure[here])
        expected = effect, np.exp(effect), here.sum(), book.exposure[here].sum()
        assert (row.effect, row.factor, row.n_policies, row.exposure) == pytest.approx(expected, abs=1e-5)
    counts = table.groupby(["part", "feature", "other_feature"], dropna=False).n_policies.sum()
    assert (set(counts), len(counts)) == ({N}, gendered.table("decomposition").feature.count())
    orders = table.merge(gendered.table("relativities"), on=["part", "feature", "level"])
    assert len(orders) == (table.feature != "parking").sum()
    assert (orders.level_order_x == orders.level_order_y).all()


def test_the_background_is_the_runs_own_and_a_pair_with_too_many_cells_has_no_table(gendered, csv_run):
    effects, log = gendered.table("decomposition_effects", csv_run), gendered.table("validation_log", csv_run)
    assert set(gendered.table("decomposition", csv_run).n_background) == {50}
    assert set(effects.feature[effects.kind == "pair"]) == {"gender"}
    assert "relativities.groups" in log.message[log.check == "pair_table"].iloc[0]


def test_a_black_box_has_no_components_and_two_are_refused(gendered, black_box_run):
    assert "has no exact components" in black_box_run
    assert set(gendered.table("decomposition", "box").part) == {"frequency"}
    frequency = BLACK_BOX["severity"] | {"exposure_as": "none"}
    refused = gendered.attempt("refused", "start", **BLACK_BOX, frequency=frequency)
    assert (refused.status, "Leave the key out" in refused.err) == (2, True)


def test_a_repeat_of_the_relativities_on_the_same_levels_leaves_the_decomposition_alone(gendered, spark):
    config = load_config(gendered.config(relativities=RATING | {"confidence": 0.9}))
    lake = open_lake(config, spark)
    record = find_record(lake, "whole")
    repeat = Run(config, RunWriter(lake, "whole", record, record), all_stages(), print)
    assert plan(repeat, ["relativities"], record.progress) == ["relativities", "publish"]


def test_new_levels_bring_the_decomposition(gendered, tmp_path):
    own = gendered.copy(tmp_path)
    said = own.run("whole", "relativities", relativities=RATING | {"bands": {"age": [30]}}).err
    assert "✓ decomposition" in said
    for name in "relativities", "decomposition_effects":
        assert set(own.table(name).query("feature == 'age'").level) == {"<30", ">=30", "(missing)"}
