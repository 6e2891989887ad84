"""The `explain` command: one policy's price, from the portfolio mean up."""

from collections.abc import Iterator

import numpy as np
from rich.text import Text

from mshap_spark.analyses.fairness.tables import FAIR_PRICES
from mshap_spark.analyses.surrogate.tables import SURROGATE_FACTORS
from mshap_spark.analyses.surrogate.tariff import require_one_coverage, surrogate_rows
from mshap_spark.attribution.loadings import loaded
from mshap_spark.config import Config, Loading
from mshap_spark.display.terminal import bar, money, plain, show, table
from mshap_spark.errors import InputError
from mshap_spark.parts import premium_of
from mshap_spark.report.explain_surrogate import show_surrogate
from mshap_spark.report.policy import (
    Policy,
    cheapest,
    loading_text,
    part_prices,
    policy_rows,
    shown_values,
    start_of,
)
from mshap_spark.runs.coverage_record import chosen
from mshap_spark.runs.records import Record, published_record
from mshap_spark.storage.lake import Lake

_MOST_ROWS = 10


def explain_policy(
    config: Config,
    lake: Lake,
    policy_id: str,
    run_id: str | None,
    surrogate: bool = False,
    coverage: str | None = None,
    exact: bool = False,
) -> None:
    """Show the price of each row that has this id, since ids may repeat."""
    if exact and surrogate:
        raise InputError("--exact is for the models' premium, and --surrogate for the GLM's. Give only one.")
    record = chosen(published_record(lake, config, run_id), coverage)
    if surrogate:
        require_one_coverage(record)
    glms = surrogate_rows(lake, record, SURROGATE_FACTORS) if surrogate else {}
    if surrogate and not glms:
        raise InputError(
            f"The run {record.run_id!r} has no surrogate{' of that coverage' if record.coverage else ''}. "
            "Add `surrogate: {}` to the config, "
            f"and run it with --run-id {record.run_id} --stages surrogate."
        )
    rows = policy_rows(lake, record, policy_id, _MOST_ROWS + 1)
    if exact:
        # Imported here, since it loads the models' libraries.
        from mshap_spark.report.explain_exact import show_exact, solved

        found = solved(config, lake, record, rows[:_MOST_ROWS])
    for number, row in enumerate(rows[:_MOST_ROWS], 1):
        which = f", row {number} with this id" if len(rows) > 1 else ""
        show(plain(f"Policy {row['policy_id']}{which}", "bold"))
        if surrogate:
            show_surrogate(record, glms, row, shown_values(record, row))
        elif exact:
            show_exact(record, row, found[number - 1])
        else:
            _show_price(record, row)
            show(*_fair_price(record, lake, row), "")
    if len(rows) > _MOST_ROWS:
        show("More rows have this id. Use `mshap-spark sql` to see them all.")
    method = "" if surrogate else f", split by {record.method_title}"
    show(plain(f"Run {record.run_id} of {record.title}: {record.models_title}{method}", "dim"))


def _show_price(record: Record, row: Policy) -> None:
    assert record.expected_value is not None
    mean = total = record.expected_value
    effects = zip(record.feature_names, shown_values(record, row), row["contributions"], strict=True)
    largest = max(map(abs, row["contributions"]))
    lines: list[tuple[Text | str, ...]] = [(plain(start_of(record), "bold"), "", "", money(mean, mean), "")]
    for name, shown, effect in sorted(effects, key=lambda item: -abs(item[2])):
        total += effect
        effect_bar = bar(effect, largest, "red" if effect > 0 else "blue")
        lines.append((name, shown, money(effect, mean, "+"), money(total, mean), effect_bar))
    lines.append((plain("Premium", "bold"), "", "", plain(money(row["premium"], mean), "bold"), ""))
    lines += _loading_lines(record, row, mean)
    show(table(["", "Value", "Effect", "Running", ""], lines, right=[2, 3]))
    if record.state.coverages:
        show("", table(["Coverage", "Premium", ""], _coverage_lines(record, row, mean), right=[1]))
    elif prices := part_prices(row):
        show(" × ".join(prices))


def _loading_lines(record: Record, row: Policy, typical: float) -> Iterator[tuple[Text | str, ...]]:
    if not record.loading_names:
        return
    kinds = [Loading.model_validate(each).kind for each in record.state.settings["loadings"]]
    [amounts], [price] = loaded(np.array([row["premium"]]), kinds, np.array([row["loading_values"]]))
    steps = zip(
        record.loading_names,
        kinds,
        row["loading_values"],
        amounts,
        row["premium"] + amounts.cumsum(),
        strict=True,
    )
    for name, kind, value, amount, total in steps:
        yield name, loading_text(kind, value), money(amount, typical, "+"), money(total, typical), ""
    yield plain("Price", "bold"), "", "", plain(money(price, typical), "bold"), ""


def _coverage_lines(record: Record, row: Policy, typical: float) -> Iterator[tuple[str, str, str]]:
    for name, own in record.state.coverages.items():
        prices = {part: row["model_prices"][k] for part, k in own.place.models.items()}
        if None in prices.values():
            yield name, "", "not bought"
        else:
            yield name, money(premium_of(prices.values()), typical), " × ".join(part_prices(prices))


def _fair_price(record: Record, lake: Lake, row: Policy) -> list[str]:
    """Return a line with the row's fair premium, if any. Rows that share an id are matched by premium."""
    if not record.has_rows(FAIR_PRICES):
        return []
    prices = record.fetch(lake, FAIR_PRICES, cheapest(row["policy_id"], _MOST_ROWS + 1)).to_pylist()
    what = "The premium without" if record.loading_names else "Without"
    nearest = sorted(prices, key=lambda each: abs(each["premium"] - row["premium"]))[:1]
    return [
        f"{what} the protected features: {money(each['fair_premium'], row['premium'])}" for each in nearest
    ]
