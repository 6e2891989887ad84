"""The report, as a browser shows it, and its plots, against the tables."""

import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import mlflow
import numpy as np
import pandas as pd
import pytest
import yaml
from sklearn.metrics import mean_poisson_deviance

from mshap_spark import InputError, load_report
from mshap_spark.analyses.drift.summary import bridge_steps
from mshap_spark.analyses.relativities.tables import RELATIVITIES
from mshap_spark.analyses.surrogate.holdings import merged
from mshap_spark.analyses.surrogate.section import _measures, surrogate_lines
from mshap_spark.analyses.xper.summary import xper_lines
from mshap_spark.report.plots import Plots
from mshap_spark.runs import lineage
from tests.browser import layout_faults, opened
from tests.motor import AWKWARD, command, of_today, read_table, succeed
from tests.rating import given, rated

ALWAYS = ["summary", "drivers", "policies", "relativities", "table-fit", "curves", "drift"]
OPTIONAL = ["fidelity", "decomposition", "fairness", "surrogate", "xper"]
LABELS = {"vehicle_group": "Vehicle group"}
MARKUP = "<img src=//example.invalid/a onerror=alert(1)>"


def read_page(path):
    """Check the page for faults, and return each section's text."""
    with opened(path) as (page, trouble):
        sections = {each.get_attribute("id"): each.text_content() for each in page.locator("section").all()}
        assert page.locator("script, img, iframe, link:not([href^='data:'])").count() == 0
        for figure in page.locator("figure").all():
            assert len(figure.locator("figcaption").text_content()) > 40
        links = page.locator("a").evaluate_all("links => links.map(link => link.getAttribute('href'))")
        assert links == [f"#{name}" for name in list(sections)[1:]]
        assert (layout_faults(page), trouble) == ([], [])
    assert not re.search(r"\b(nan|inf)\b", "".join(sections.values()))
    return sections


def test_the_demos_report_opens_with_what_a_chief_actuary_asks(demo):
    sections, run = read_page(demo / "report.html"), of_today(demo, "runs").iloc[0]
    assert list(sections) == [*ALWAYS[:3], "performance", "challenger", *ALWAYS[3:], "renewals", "checks"]
    top = of_today(demo, "feature_importance").query("part == 'premium'").nlargest(1, "mean_abs").iloc[0]
    asked = (
        "demo_frequency v1",
        "policies.parquet",
        "50,000",
        f"{run.mean_premium:.2f}",
        "EUR a year",
        "All passed",
    )
    for text in *asked, LABELS[top.feature], f"±{top.mean_abs:.2f}", "renewed since", "risk premium only":
        assert text in sections["summary"]
    book, prices = pd.read_parquet(demo / "policies.parquet"), of_today(demo, "attributions")
    earned, claims = book.exposure @ prices.premium, book.exposure @ prices.frequency
    for text in (
        f"{earned / book.exposure.sum():.2f} by exposure",
        f"{book.exposure.sum():,.0f} years",
        f"frequency {book.claim_count.sum() / claims:.3f}",
        f"severity {book.claim_amount.sum() / (book.claim_count @ prices.severity):.3f}",
        f"premium {book.claim_amount.sum() / earned:.3f}",
    ):
        assert text in sections["summary"]
    assert "not a cause" in sections["drivers"]
    assert "where the true relativity could be" in sections["relativities"]
    folder = mlflow.MlflowClient(f"sqlite:///{demo}/mlflow.db").get_run(run.mlflow_run_id).info.artifact_uri
    logged = mlflow.artifacts.download_artifacts(f"{folder}/report.html")
    assert Path(logged).read_bytes() == (demo / "report.html").read_bytes()


def test_the_report_needs_no_table_that_grows_with_the_book(demo, tmp_path):
    shutil.copytree(
        demo / "out", tmp_path / "out", ignore=shutil.ignore_patterns("part_shap", "attributions")
    )
    said = succeed("report", shutil.copy(demo / "config.yml", tmp_path), tmp_path / "again.html").out
    assert "again.html has the report of run" in said
    assert (tmp_path / "again.html").read_bytes() == (demo / "report.html").read_bytes()


def test_the_sample_is_rows_of_the_other_tables_from_all_over_the_book(demo):
    sample = of_today(demo, "policy_sample").set_index("policy_id")
    assert (len(sample), sample.index.astype(int).to_series().mean()) == (
        2_000,
        pytest.approx(25_000, rel=0.05),
    )
    for table, column in (
        ("attributions", "contributions"),
        ("attributions", "premium"),
        ("part_shap", "severity_shap"),
    ):
        whole = of_today(demo, table).set_index("policy_id")[column][sample.index]
        np.testing.assert_allclose(np.vstack(sample[column]), np.vstack(whole), rtol=1e-12, atol=1e-12)


def labels(axes):
    return [tick.get_text() for tick in axes.get_yticklabels()]


def test_the_plots_draw_the_tables_own_numbers(demo):
    names = list(of_today(demo, "runs").feature_names[0])
    settings = yaml.safe_load((demo / "config.yml").read_text()) | {"output": {"path": str(demo / "out")}}
    report = load_report(settings | {"features": {}})  # With no labels.

    axes = report.importance("severity").axes[0]
    rows = (
        of_today(demo, "feature_importance")
        .query("part == 'severity'")
        .set_index("feature")
        .loc[labels(axes)]
    )
    assert [bar.get_width() for bar in axes.patches] == [*rows.mean_negative, *rows.mean_positive]

    axes, sample = report.beeswarm().axes[0], np.vstack(of_today(demo, "policy_sample").contributions)
    dots = pd.DataFrame(np.asarray(axes.collections[0].get_offsets()), columns=["x", "row"])
    for row, x in dots.groupby(dots.row.round()).x:
        assert sorted(x) == sorted(sample[:, names.index(labels(axes)[int(row)])])

    axes, policy = (
        report.waterfall(17).axes[0],
        of_today(demo, "attributions").query("policy_id == '17'").iloc[0],
    )
    steps = [policy.contributions[names.index(text.partition(" = ")[0])] for text in labels(axes)[1:-1]]
    assert [bar.get_width() for bar in axes.patches] == pytest.approx(steps)
    assert axes.lines[0].get_xdata()[-1] == pytest.approx(policy.premium)

    years, _, frequency, _ = report.relativities("area").axes
    rows = (
        of_today(demo, "relativities").query("part == 'frequency' and feature == 'area'").set_index("level")
    )
    rows = rows.loc[labels(years)]
    assert [bar.get_width() for bar in years.patches] == list(rows.exposure)
    drawn = [
        *(line.get_xdata() for line in frequency.lines[:2]),
        *np.array(frequency.collections[0].get_segments()).T[0],
    ]
    np.testing.assert_allclose(
        np.exp(drawn).T, rows[["relativity", "glm_relativity", "claims_lower_ci", "claims_upper_ci"]]
    )
    ticks = [float(tick.get_text()) for tick in frequency.get_xticklabels()]
    np.testing.assert_allclose(np.exp(frequency.get_xticks()), ticks)

    curve = of_today(demo, "relativity_curves").query("part == 'frequency' and feature == 'driver_age'")
    line = report.curves("driver_age").axes[0].lines[0]
    np.testing.assert_array_equal(line.get_xydata(), curve.sort_values("value")[["value", "relativity"]])


def test_a_plot_or_a_file_that_cannot_be_made_says_why(demo):
    report = load_report(demo / "config.yml")
    for plot, said in (
        (lambda: report.relativities("Area"), "The closest is 'area'"),
        (lambda: report.importance("cost"), "no part 'cost'"),
        (lambda: report.curves("area"), "no curve 'area'"),
        (lambda: report.waterfall("x"), "no policy 'x'"),
        (lambda: report.bridge("approved"), "no bridge against 'approved'"),
        (report.xper, "--stages xper"),
    ):
        with pytest.raises(InputError, match=said):
            plot()
    for file, said in ("report.pdf", "End it in .html"), ("absent/report.html", "no folder"):
        refused = command("report", demo / "config.yml", demo / file)
        assert (refused.status, said in refused.err) == (2, True)


@pytest.mark.slow
def test_every_section_shows_users_text_as_text_and_a_pruned_run_still_has_a_report(motor, monkeypatch):
    book = motor.portfolio.assign(
        id=MARKUP + motor.portfolio.index.astype(str), cost=motor.book.cost * motor.book.claims
    )
    book[book.age.fillna(99) > 30].to_parquet(motor.folder / "older.parquet")
    book.to_parquet(motor.folder / "marked.parquet")
    shared = {"name": MARKUP, "output": {"path": "pages"}, "xper": {"two_step": True, "permutations": 2}}
    override = {"feature": "zone", "level": 7, "relativity": 1.5, "reason": MARKUP}
    stages = {"fidelity": {"policies": 5, "background": 20}, "decomposition": {"background": 100}}
    stages |= {"fairness": {"protected": ["area"]}, "surrogate": {"parts": "frequency", "folds": 2}}
    settings = shared | stages | {"report": {"currency": "$<b>$"}}
    settings["relativities"] = {"overrides": [override], "glm": False}

    monkeypatch.setattr(lineage, "log_report", lambda *_: (motor.folder / "absent").read_text())
    older = motor.config("older", portfolio={"path": "older.parquet"}, report={"log": True}, **shared)
    first = command("run", older, "--run-id", "first", "--stages", "start,parts,combine,xper,publish")
    assert (first.status, "The run is complete, but MLflow lacks its report" in first.err) == (0, True)
    config = motor.config("marked", portfolio={"path": "marked.parquet", "claim_amount": "cost"}, **settings)
    succeed("run", config, "--run-id", "<i>second")
    succeed("report", config, path := motor.folder / "all.html")
    sections = read_page(path)
    assert list(sections) == [*ALWAYS, *OPTIONAL, "checks"]
    for name, text in {
        "summary": "<i>second",
        "drivers": AWKWARD,
        "policies": MARKUP,
        "relativities": MARKUP,
        "drift": "age mix",
        "fairness": "=mars",
        "xper": "The change since the previous run, first",
        "checks": "=mars",
    }.items():
        assert text in sections[name]
    assert "$<b>$ a year" in sections["drivers"]
    assert "never saw '=mars'" in sections["relativities"]
    assert "has a factor for 'area', which fairness.protected lists" in sections["relativities"]
    unprotected = motor.config(
        "unprotected", relativities=settings["relativities"], name=MARKUP, output=shared["output"]
    )
    said = succeed("export", unprotected, motor.folder / "marked.csv").err
    assert ("never saw '=mars'" in said, "has a factor for 'area'" in said) == (True, True)

    report, out = load_report(config), motor.folder / "pages"
    for row in read_table(out, "surrogate_factors").query("kind == 'main' and n_policies > 0").itertuples():
        assert f" → {row.factor:.3f}" in sections["surrogate"]
    means = read_table(out, "runs").set_index("run_id").mean_premium
    assert report.bridge().axes[0].lines[0].get_xdata() == pytest.approx(
        means[["first", "<i>second"]].to_numpy()
    )
    metric = read_table(out, "xper", "<i>second").metric_value[0]
    assert f"{metric:.5f}" in sections["surrogate"]  # One model has one deviance per year.
    assert report.xper().axes[0].lines[0].get_xdata()[-1] == pytest.approx(metric)
    cells = read_table(out, "decomposition_effects").query(
        "part == 'premium' and feature == 'area' and other_feature == 'power'"
    )
    axes = report.interaction("power", "area").axes[0]
    expected = cells.pivot(index="level", columns="other_level_order", values="effect").loc[labels(axes)]
    np.testing.assert_allclose(axes.collections[0].get_array().filled(np.nan), expected)

    succeed("prune", config, "--keep", "1")
    succeed("report", config, path, "--run-id", "first")
    sections = read_page(path)
    assert "was pruned" in sections["policies"]
    assert "without its relativities" in sections["relativities"]


def test_a_surrogates_levels_are_listed_by_group():
    edges = [np.nan, 20, 25, 30, 40.5, 60, np.nan]
    bands = {"level_from": edges[:-1], "level_to": edges[1:], "group_id": [1, 1, 2, 2, 1, 3]}
    others = {"level": ["a", "b", "c"], "group_id": [3, 2, 3], "level_kind": "members"}
    rows = pd.concat([pd.DataFrame(bands).assign(level_kind="band"), pd.DataFrame(others)], ignore_index=True)
    assert list(merged(rows.assign(level_order=rows.index + 1, factor=rows.group_id), str)) == [
        ("<25", 1),
        ("[25, 40.5)", 2),
        ("[40.5, 60)", 1),
        (">=60", 3),
        ("a, c", 3),
        ("b", 2),
    ]


def test_a_level_that_only_the_premium_has_shifts_no_parts_values(spark):
    policies = given(spark, pd.DataFrame({"age": [20.0, 30]}), np.log([4, 1]))
    added = {"feature": "age", "level": "<18", "relativity": 9, "reason": "Learners", "new_level": True}
    rows = rated(policies, bands={"age": [18, 25]}, base_levels={"age": 30}, overrides=[added])[
        "relativities"
    ]
    rows = rows.reindex(columns=RELATIVITIES.columns)
    chart = Plots(SimpleNamespace(record=policies.record, frame=lambda _: rows)).relativities("age")
    drawn = [np.exp(axes.lines[0].get_xdata()) for axes in chart.axes[1:]]
    np.testing.assert_allclose(drawn, [[np.nan, 8, 1], [np.nan, 4, 1], [np.nan, 2, 1]])


def test_only_a_bridge_that_parts_mix_from_model_speaks_of_the_base_rate():
    rows = [
        {"metric": name, "feature": None, "value": 1, "against": "x", "coverage": None}
        for name in ("bridge_model", "bridge_both")
    ]
    assert [name for name, _ in bridge_steps(rows, "x")] == ["base rate", "the models' base values"]


def test_the_surrogates_table_gives_a_deviance_per_policy_and_per_year_and_says_which_is_which():
    claims, years, prices = np.array([0, 1, 2, 0]), np.array([0.2, 0.5, 1, 0.7]), np.array([0.5, 1, 1.5, 0.8])
    per_policy = mean_poisson_deviance(claims, prices * years)
    per_year = mean_poisson_deviance(claims / years, prices, sample_weight=years)
    rows = [
        {"model": model, "n_known": 4, "deviance": per_policy, "deviance_loss": 0, "r2": 1}
        for model in ("black_box", "surrogate", "tree")
    ]
    base = pd.DataFrame({"kind": ["base"], "n_policies": 4, "weight": years.sum()})
    grid = _measures("frequency", rows, base, credibility=1)
    shown = {column.head: [column.of(row) for row in grid.rows] for column in grid.columns}
    assert shown["Deviance per policy"][0] == f"{per_policy:.5f}"
    assert shown["Deviance per year of exposure"][0] == f"{per_year:.5f}"
    assert shown["Fitted to"] == ["Its own training data", "These claims", "The model's prices"]
    sampled = _measures("frequency", rows, base.assign(n_policies=3), credibility=1)
    assert not [column for column in sampled.columns if "year" in column.head]


@pytest.mark.parametrize(
    ("part", "metric", "unit"),
    [
        ("premium", "tweedie_deviance", "per year of exposure"),
        ("severity", "gamma_deviance", "per claim"),
        ("frequency", "brier", "per policy"),
        ("frequency", "gini", "weighted by exposure"),
    ],
)
def test_an_xper_metric_says_what_it_is_per(part, metric, unit):
    row = {"part": part, "metric": metric, "feature": None, "metric_value": 0.5, "value": 0.6}
    assert f"{metric}, {unit}, is 0.5" in next(xper_lines([row], [], []))


def test_a_surrogate_that_beats_the_model_says_that_it_was_fitted_to_these_claims():
    measures = [{"model": "surrogate", "part": "frequency", "deviance_loss": -0.0012, "r2": 0.9}]
    tuning = [{"part": "frequency", "kind": "main", "n_terms": 2, "is_chosen": True}]
    line, caveat = surrogate_lines(measures, tuning)
    assert line.endswith("0.12% lower than the model's, on the claims that the GLM was fitted to")
    assert "does not show that the GLM is better" in caveat
