"""The coverages and the loadings: their chapters of the report, and their lines in the summary."""

from collections.abc import Iterator

from mshap_spark.analyses.relativities.tables import BASE_RATES
from mshap_spark.display import blocks as b
from mshap_spark.display.charts import bars
from mshap_spark.display.terminal import money
from mshap_spark.parts import PREMIUM
from mshap_spark.report.policy import loading_text
from mshap_spark.runs.results import Results
from mshap_spark.storage.coverage_tables import RUN_COVERAGES, RUN_LOADINGS

_MOST_DRIVERS = 3


def mean_price(results: Results) -> float | None:
    """Return the mean premium plus the loadings, if there are any."""
    amounts = [row["mean_amount"] for row in results.rows(RUN_LOADINGS)]
    return (results.record.mean_premium or 0.0) + sum(amounts) if amounts else None


def coverage_lines(results: Results) -> Iterator[str]:
    typical = results.record.mean_premium or 0.0
    for row in _coverage_rows(results):
        line = f"{row['coverage']} {money(row['mean_premium'], typical)}"
        if row["buyers_premium"] is None:
            line += ": no policy bought it"
        elif row["covered"]:
            line += f": {row['take_up']:.1%} bought it, at {money(row['buyers_premium'], typical)}"
        yield line


def loading_lines(results: Results) -> Iterator[str]:
    if (price := mean_price(results)) is not None:
        steps = (
            f"{row['loading']} {money(row['mean_amount'], price, '+')}" for row in _loading_rows(results)
        )
        yield f"{money(price, price)} a year, after {', '.join(steps)}"


def coverages(results: Results) -> Iterator[b.Block]:
    typical = results.record.mean_premium or 0.0

    def amount(key: str) -> b.Column:
        head = "Mean among its buyers" if key == "buyers_premium" else "Mean over the book"
        return b.Column(head, lambda row: "" if row[key] is None else money(row[key], typical), "")

    yield b.Words(
        "A premium is the sum of the coverages that the policy bought. For one coverage's own charts and "
        "rating factors, make the report with “--coverage”."
    )
    columns: tuple[b.Column, ...] = (
        b.Column("Coverage", "coverage"),
        b.Column("Policies", "n_policies", ","),
        b.Column("Share of the book", "take_up", ".1%"),
        amount("buyers_premium"),
        amount("mean_premium"),
    )
    reading = f"The last column adds up to the mean premium, {money(typical, typical)} {results.unit()}."
    yield b.Grid("What each coverage costs", columns, _coverage_rows(results), reading)
    columns = (
        b.Column("Coverage", "coverage"),
        b.Column("Main drivers", "drivers"),
        b.Column("Claims over expected", "claims", ".3f"),
        b.Column("Rating table's R²", "r2", "z.3f"),
    )
    reading = "All of it is among the coverage's buyers. ± is how far a feature moves its premium on average."
    yield b.Grid(
        "What drives each", columns, [_about(name, each) for name, each in results.coverages.items()], reading
    )


def loadings(results: Results) -> Iterator[b.Block]:
    rows, mean = _loading_rows(results), results.record.mean_premium or 0.0
    yield b.Words(
        f"The mean price is {money(mean_price(results) or 0.0, mean)} {results.unit()}. "
        "Each loading applies to the result of the one before. The other chapters are of the risk premium."
    )
    steps = [(row["loading"], row["mean_amount"]) for row in rows]
    chart = bars.waterfall(("Mean premium", mean), steps, "Mean price", results.unit(), mean)
    yield b.Picture("From the risk premium to the price", chart, "A step is what a loading adds on average.")
    columns = (
        b.Column("Loading", "loading"),
        b.Column("Rule", lambda row: loading_text(row["kind"], row["value_column"] or row["value"])),
        b.Column("Policies that it changes", "n_policies", ","),
    )
    yield b.Grid("The loadings, in order", columns, rows)


def _about(name: str, results: Results) -> b.Row:
    typical, drivers = results.record.mean_premium or 0.0, results.drivers[:_MOST_DRIVERS]
    return {
        "coverage": name,
        "drivers": [f"{row['label']} ±{money(row['mean_abs'], typical)}" for row in drivers],
        "claims": results.record.state.against_expected.get(PREMIUM),
        "r2": next((row["agreed_r2"] for row in results.rows(BASE_RATES) if row["part"] == PREMIUM), None),
    }


def _coverage_rows(results: Results) -> b.Rows:
    names = results.record.coverage_names or []
    return sorted(results.rows(RUN_COVERAGES) if names else [], key=lambda row: names.index(row["coverage"]))


def _loading_rows(results: Results) -> b.Rows:
    return sorted(results.rows(RUN_LOADINGS), key=lambda row: row["position"])
