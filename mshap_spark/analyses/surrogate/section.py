"""The surrogate's chapter of the report, and its lines in the summary."""

from collections.abc import Iterator, Mapping
from functools import partial

import pandas as pd

from mshap_spark.analyses.common.protected import protected_in, protected_warnings
from mshap_spark.analyses.report_section import Chapter, ReportSection
from mshap_spark.analyses.surrogate.holdings import cells_of, merged
from mshap_spark.analyses.surrogate.tables import SURROGATE_FACTORS, SURROGATE_MEASURES, SURROGATE_TUNING
from mshap_spark.analyses.surrogate.tariff import base_rate_in, credibility_of, fitted_to, terms_in
from mshap_spark.display import blocks as b
from mshap_spark.display.blocks import MOST_LEVELS, Rows, counted
from mshap_spark.display.terminal import money
from mshap_spark.runs.records import Record
from mshap_spark.runs.results import Results

_MODELS = {
    "black_box": "The model",
    "surrogate": "The GLM",
    "linear": "Linear model",
    "tree": "Tree of depth 4",
}
_FITTED_TO = {"black_box": "Its own training data", "surrogate": "These claims"}
_MEASURES = (
    b.Column("Model", lambda row: _MODELS[row["model"]]),
    b.Column("Fitted to", "fitted_to"),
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
_GROUPS = (
    b.Column("Factor", "factor", ".3f"),
    b.Column("Policies", "n_policies", ","),
    b.Column("Holds", "holds"),
)
_MOST_PAIRS = 10
_CLOSE = 0.95  # An R² against the model.


def surrogate(results: Results) -> Iterator[b.Block]:
    measures = results.rows(SURROGATE_MEASURES)
    measures.sort(key=lambda row: (row["part"], list(_MODELS).index(row["model"])))
    yield b.Words(
        "This is a GLM on groups that the model suggests, to file in its place. "
        f"It is fitted to {fitted_to(results.record)}."
    )
    yield b.sentences(_lines(results))
    yield from map(b.Caveat, results.warnings("surrogate"))
    for part, rows in results.frame(SURROGATE_FACTORS).groupby("part"):
        yield _measures(
            part, [row for row in measures if row["part"] == part], rows, credibility_of(results.record)
        )
        yield from map(b.Caveat, protected_warnings(protected_in(results), rows["feature"], "surrogate"))
        base, terms = base_rate_in(rows), dict(terms_in(rows, results.record.feature_names))
        listed: list[b.Row] = [
            {"term": "Base rate", "factors": f"{money(base, base / 10)} {results.unit(part)}"}
        ]
        listed += [
            {"term": " × ".join(results.record.labels(term)), "factors": _factors(results.record, term, own)}
            for term, own in terms.items()
        ]
        reading = (
            "A price is the base rate times the policy's factor in each row, so read a feature together "
            "with any pair that it is in. The export has every factor and interval."
        )
        yield b.Grid(f"The {part} GLM", _TERMS, listed, reading).cut_short("surrogate_factors")
        yield from _pairs(results.record, part, terms)
    yield b.Caveat(b.RISK_ONLY)


def _measures(part: str, measures: list[b.Row], factors: pd.DataFrame, credibility: float) -> b.Grid:
    """Return the table of measures. It has deviance per policy, as in maidrr, and per weight, as in XPER.

    The second is left out if the fit took a sample, since the book's weight is then unknown.
    """
    fitted, units = factors[factors["kind"] == "base"].iloc[0], _UNITS[part]
    columns = [column._replace(head=column.head.format(**units)) for column in _MEASURES]
    if fitted["n_policies"] != measures[0]["n_known"]:  # The fit took a sample.
        columns = [column for column in columns if column.cell != "by_weight"]
    ratio = fitted["n_policies"] / fitted["weight"]
    rows = [{**row, "by_weight": row["deviance"] and row["deviance"] * ratio} for row in measures]
    sources = _FITTED_TO | ({"surrogate": "These claims, and the model"} if credibility < 1 else {})
    rows = [row | {"fitted_to": sources.get(row["model"], "The model's prices")} for row in rows]
    return b.Grid(
        f"The {part} GLM, beside the model and two benchmarks", columns, rows, _READING.format(**units)
    )


def _factors(record: Record, term: tuple[str, ...], rows: pd.DataFrame) -> str | list[str]:
    held, factors = rows[rows["n_policies"] > 0], rows["factor"]
    listed = list(merged(held, partial(record.level_label, term[0]))) if len(term) == 1 else []
    if 0 < len(listed) <= MOST_LEVELS:
        return [f"{label} → {factor:.3f}" for label, factor in listed]
    where = ": see below" if len(term) > 1 else ""
    return f"{rows['group_id'].nunique()} groups, from {factors.min():.3f} to {factors.max():.3f}{where}"


def _pairs(record: Record, part: str, terms: Mapping[tuple[str, ...], pd.DataFrame]) -> Iterator[b.Block]:
    pairs = [term for term in terms if len(term) > 1]
    for first, second in pairs[:_MOST_PAIRS]:
        groups = sorted(
            (own for _, own in terms[first, second].groupby("group_id")), key=lambda e: -e["factor"].max()
        )
        rows = [
            {"factor": own["factor"].max(), "n_policies": int(own["n_policies"].sum())}
            | {"holds": "; ".join(cells_of(record, own, terms[first,], terms[second,]))}
            for own in groups
        ]
        title = f"Who is in each group of {record.label(first)} × {record.label(second)}, for the {part}"
        yield b.Grid(title, _GROUPS, rows, "The factor is on top of the two features' own.")
    if len(pairs) > _MOST_PAIRS:
        yield b.Words(f"The workbook has the cells of {counted(len(pairs) - _MOST_PAIRS, 'more pair')}.")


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


def _lines(results: Results) -> Iterator[str]:
    measures = results.rows(SURROGATE_MEASURES)
    yield from surrogate_lines(measures, results.rows(SURROGATE_TUNING))
    own = (row for row in measures if row["model"] == "surrogate" and row["r2"] is not None)
    if credibility_of(results.record) < 1:
        yield f"Its factors are fitted to {fitted_to(results.record)}"
    elif any(row["r2"] < _CLOSE and (row["deviance_loss"] or 0) < 0 for row in own):
        yield "To keep it closer to the model, at some cost in deviance, set surrogate.credibility: 0.5"


SECTION = ReportSection(
    [Chapter("surrogate", "The GLM surrogate", surrogate, SURROGATE_FACTORS)],
    "GLM surrogate",
    _lines,
)
