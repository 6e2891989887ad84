"""The surrogate's chapter of the report, and its lines in the summary."""

from collections.abc import Iterator

import pandas as pd

from mshap_spark.analyses.common.protected import protected_in, protected_warnings
from mshap_spark.analyses.report_section import Chapter, ReportSection
from mshap_spark.analyses.surrogate.tables import SURROGATE_FACTORS, SURROGATE_MEASURES, SURROGATE_TUNING
from mshap_spark.analyses.surrogate.tariff import base_rate_in, terms_in
from mshap_spark.display import blocks as b
from mshap_spark.display.blocks import MOST_LEVELS, Rows, counted
from mshap_spark.display.terminal import money
from mshap_spark.runs.results import Results
from mshap_spark.stats.factors import banded

_MODELS = {
    "black_box": "The model",
    "surrogate": "The GLM",
    "linear": "Linear model",
    "tree": "Tree of depth 4",
}
_FITTED_TO = {"black_box": "Its own training data", "surrogate": "These claims"}
_MEASURES = (
    b.Column("Model", lambda row: _MODELS[row["model"]]),
    b.Column("Fitted to", lambda row: _FITTED_TO.get(row["model"], "The model's prices")),
    b.Column("Deviance per {policy}", "deviance", ",.5f"),
    b.Column("Deviance per {weight}", "by_weight", ",.5f"),
    b.Column("Against the model's", "deviance_loss", "+z.2%"),
    b.Column("R² against the model", "r2", "z,.3f"),
)
_UNITS = {
    "frequency": {"family": "Poisson", "policy": "policy", "weight": "year of exposure"},
    "severity": {"family": "gamma", "policy": "policy with paid claims", "weight": "claim"},
    "premium": {"family": "Tweedie", "policy": "policy", "weight": "year of exposure"},
}
_READING = (
    "A lower {family} deviance fits these claims better, and an R² near 1 follows the model closely. The GLM "
    "is scored on the claims that it was fitted to, which flatters it. The model has that advantage only "
    "if it was trained on this book."
)
_TERMS = b.Column("Term", "term"), b.Column("Factors", "factors")


def surrogate(results: Results) -> Iterator[b.Block]:
    measures = results.rows(SURROGATE_MEASURES)
    measures.sort(key=lambda row: (row["part"], list(_MODELS).index(row["model"])))
    yield b.Words(
        "This is a GLM on groups that the model suggests, fitted to the claims, to file in its place."
    )
    yield b.sentences(surrogate_lines(measures, results.rows(SURROGATE_TUNING)))
    yield from map(b.Caveat, results.warnings("surrogate"))
    for part, rows in results.frame(SURROGATE_FACTORS).groupby("part"):
        yield _measures(part, [row for row in measures if row["part"] == part], rows)
        yield from map(b.Caveat, protected_warnings(protected_in(results), rows["feature"], "surrogate"))
        base, terms = base_rate_in(rows), terms_in(rows, results.record.feature_names)
        listed: list[b.Row] = [
            {"term": "Base rate", "factors": f"{money(base, base / 10)} {results.unit(part)}"}
        ]
        listed += [
            {"term": " × ".join(results.record.labels(term)), "factors": _factors(own)} for term, own in terms
        ]
        reading = (
            "A price is the base rate times the policy's factor in each row, so read a feature together "
            "with any pair that it is in. The export has every factor and interval."
        )
        yield b.Grid(f"The {part} GLM", _TERMS, listed, reading).cut_short("surrogate_factors")
    yield b.Caveat(b.RISK_ONLY)


def _measures(part: str, measures: list[b.Row], factors: pd.DataFrame) -> b.Grid:
    """Return the table of measures. It has deviance per policy, as in maidrr, and per weight, as in XPER.

    The second is left out if the fit took a sample, since the book's weight is then unknown.
    """
    fitted, units = factors[factors["kind"] == "base"].iloc[0], _UNITS[part]
    columns = [column._replace(head=column.head.format(**units)) for column in _MEASURES]
    if fitted["n_policies"] != measures[0]["n_known"]:  # The fit took a sample.
        columns = [column for column in columns if column.cell != "by_weight"]
    ratio = fitted["n_policies"] / fitted["weight"]
    rows = [{**row, "by_weight": row["deviance"] and row["deviance"] * ratio} for row in measures]
    return b.Grid(
        f"The {part} GLM, beside the model and two benchmarks", columns, rows, _READING.format(**units)
    )


def _factors(term: pd.DataFrame) -> str | list[str]:
    held, factors = term[term["n_policies"] > 0], term["factor"]
    if term["kind"].iloc[0] == "main" and len(listed := list(_merged(held))) <= MOST_LEVELS:
        return [f"{label} → {factor:.3f}" for label, factor in listed]
    return f"{term['group_id'].nunique()} groups, from {factors.min():.3f} to {factors.max():.3f}"


def _merged(levels: pd.DataFrame) -> Iterator[tuple[str, float]]:
    """Yield each group's label and factor, rejoining the levels into which a pair has cut it."""
    bands, others = (levels[(levels["level_kind"] == "band") == is_band] for is_band in (True, False))
    is_new = (bands["group_id"].diff() != 0) | (bands["level_order"].diff() != 1)
    for _, run in bands.groupby(is_new.cumsum()):
        low, high = run["level_from"].iloc[0], run["level_to"].iloc[-1]
        yield banded("", filter(pd.notna, (low, high))).names[int(pd.notna(low))], run["factor"].iloc[0]
    for _, group in others.groupby("group_id", sort=False):
        yield ", ".join(group["level"]), group["factor"].iloc[0]


def surrogate_lines(measures: Rows, tuning: Rows) -> Iterator[str]:
    """Yield each GLM's size and how close it is to the model, then a caveat if it seems to beat it."""
    rows = sorted((row for row in measures if row["model"] == "surrogate"), key=lambda row: row["part"])
    for row in rows:
        terms = {
            each["kind"]: each["n_terms"]
            for each in tuning
            if each["is_chosen"] and each["part"] == row["part"]
        }
        facts = [f"{counted(terms['main'], 'feature')} and {counted(terms.get('pair', 0), 'pair')}"]
        if row["r2"] is not None:
            facts.append(f"R² {row['r2']:z.3f} against the model")
        if (loss := row["deviance_loss"]) is not None:
            facts.append(
                f"its deviance is {abs(loss):.2%} {'lower' if loss < 0 else 'higher'} than the model's, "
                "on the claims that the GLM was fitted to"
            )
        yield f"{row['part'].capitalize()}: {'; '.join(facts)}"
    if any((row["deviance_loss"] or 0) < 0 for row in rows):
        yield "That does not show that the GLM is better: only it was fitted here, to these same claims"


SECTION = ReportSection(
    [Chapter("surrogate", "The GLM surrogate", surrogate, SURROGATE_FACTORS)],
    "GLM surrogate",
    lambda results: surrogate_lines(results.rows(SURROGATE_MEASURES), results.rows(SURROGATE_TUNING)),
)
