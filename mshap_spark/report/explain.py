"""The `explain` command: one policy's price, from the portfolio mean up."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyspark.sql import Row
from pyspark.sql import functions as F
from rich.text import Text

from mshap_spark.analyses.fairness.tables import FAIR_PRICES
from mshap_spark.analyses.surrogate.tables import SURROGATE_FACTORS
from mshap_spark.analyses.surrogate.tariff import surrogate_rows
from mshap_spark.config import Config
from mshap_spark.display.terminal import bar, money, plain, show, table
from mshap_spark.errors import InputError
from mshap_spark.models import dates
from mshap_spark.parts import KINDS, PARTS
from mshap_spark.portfolio.features import FeatureTraits
from mshap_spark.report.explain_surrogate import show_surrogate
from mshap_spark.runs.records import Record, require_record
from mshap_spark.stats.factors import MISSING
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.tables import ATTRIBUTIONS

_MOST_ROWS = 10


def explain_policy(
    config: Config, lake: Lake, policy_id: str, run_id: str | None, surrogate: bool = False
) -> None:
    """Show the price of each row that has this id, since ids may repeat."""
    record = require_record(lake, config.name, run_id, complete=True)
    glms = surrogate_rows(lake, record, SURROGATE_FACTORS) if surrogate else {}
    if surrogate and not glms:
        raise InputError(
            f"The run {record.run_id!r} has no surrogate. Add `surrogate: {{}}` to the config, "
            f"and run it with --run-id {record.run_id} --stages surrogate."
        )
    rows = policy_rows(lake, record, policy_id, _MOST_ROWS + 1)
    for number, row in enumerate(rows[:_MOST_ROWS], 1):
        which = f", row {number} with this id" if len(rows) > 1 else ""
        show(plain(f"Policy {row.policy_id}{which}", "bold"))
        if surrogate:
            show_surrogate(record, glms, row, shown_values(record, row))
        else:
            _show_price(record, row)
            show(*_fair_price(record, lake, row), "")
    if len(rows) > _MOST_ROWS:
        show("More rows have this id. Use `mshap-spark sql` to see them all.")
    show(plain(f"Run {record.run_id} of {record.name}: {record.models_title}", "dim"))


def policy_rows(lake: Lake, record: Record, policy_id: str, most: int) -> list[Row]:
    """Return an id's rows of attributions, cheapest first."""
    policies = record.read(lake, ATTRIBUTIONS)
    for spelling in dict.fromkeys([policy_id, re.sub(r"^(\d+)\.0$", r"\1", policy_id)]):
        if rows := policies.where(F.col("policy_id") == spelling).orderBy("premium").limit(most).collect():
            return rows
    examples = ", ".join(repr(row.policy_id) for row in policies.select("policy_id").limit(3).collect())
    raise InputError(
        f"The run {record.run_id} has no policy {policy_id!r}. Its ids look like {examples}. "
        "For a policy that has lapsed, name an earlier run."
    )


def start_of(record: Record) -> str:
    return f"Mean of {record.reference_run}" if record.reference_run else "Portfolio mean"


def part_prices(policy: Row | Mapping[str, Any]) -> list[str]:
    """Return each part's price with its unit, such as "0.08 claims a year" and "1,850 a claim"."""

    def with_unit(price: float, unit: str) -> str:
        return unit.format(money(price, price)) if "{}" in unit else f"{price:.4g} {unit}"

    return [with_unit(policy[part], KINDS[part].unit) for part in PARTS]


def shown_values(record: Record, policy: Row | Mapping[str, Any]) -> list[str]:
    """Return a policy's feature values as text. A float32 0.7 shows as 0.7, not as 0.699999988."""
    triples = zip(
        record.state.features.values(), policy["feature_values"], policy["feature_levels"], strict=True
    )
    return [level if level is not None else _shown_number(traits, value) for traits, value, level in triples]


def _shown_number(traits: FeatureTraits, value: float | None) -> str:
    if value is None:
        return MISSING
    if traits.is_date:
        return str(dates.from_numbers(np.array([value]), dates.DATE_TEXT)[0])
    return f"{value:.{7 if traits.is_float32 else 10}g}"


def _show_price(record: Record, row: Row) -> None:
    assert record.expected_value is not None
    mean = total = record.expected_value
    effects = zip(record.feature_names, shown_values(record, row), row.contributions, strict=True)
    largest = max(map(abs, row.contributions))
    lines: list[tuple[Text | str, ...]] = [(plain(start_of(record), "bold"), "", "", money(mean, mean), "")]
    for name, shown, effect in sorted(effects, key=lambda item: -abs(item[2])):
        total += effect
        effect_bar = bar(effect, largest, "red" if effect > 0 else "blue")
        lines.append((name, shown, money(effect, mean, "+"), money(total, mean), effect_bar))
    lines.append((plain("Premium", "bold"), "", "", plain(money(row.premium, mean), "bold"), ""))
    show(table(["", "Value", "Effect", "Running", ""], lines, right=[2, 3]))
    show(" × ".join(part_prices(row)))


def _fair_price(record: Record, lake: Lake, row: Row) -> list[str]:
    """Return a line with the row's fair premium, if any. Rows that share an id are matched by premium."""
    if not record.has_rows(FAIR_PRICES):
        return []
    prices = record.read(lake, FAIR_PRICES).where(F.col("policy_id") == row.policy_id)
    nearest = prices.orderBy(F.abs(F.col("premium") - row.premium)).limit(1).collect()
    return [f"Without the protected features: {money(each.fair_premium, row.premium)}" for each in nearest]
