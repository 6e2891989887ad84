"""`explain --surrogate`: one policy's price under the GLM surrogate, factor by factor."""

from collections.abc import Mapping

import pandas as pd
import pyarrow as pa
from rich.text import Text

from mshap_spark.analyses.surrogate.tariff import base_rate_in, factors_of
from mshap_spark.display.terminal import money, plain, show, table
from mshap_spark.portfolio.features import feature_key
from mshap_spark.report.policy import Policy
from mshap_spark.runs.records import Record


def show_surrogate(record: Record, glms: Mapping[str, pd.DataFrame], row: Policy, shown: list[str]) -> None:
    """`row` is from attributions, and `shown` has its features' values as text."""
    policy = _as_batch(record, row)
    values = dict(zip(record.feature_names, shown, strict=True))
    premium = 1.0
    for part, rows in glms.items():
        total = base = base_rate_in(rows)
        lines: list[tuple[Text | str, ...]] = [
            (plain("Base rate", "bold"), "", "", "", "", money(base, base))
        ]
        for term, found in factors_of(policy, rows, record):
            total *= found["factor"]
            level = " × ".join(map(record.level_label, term, found[["level", "other_level"]].dropna()))
            named = " × ".join(record.labels(term)), " × ".join(values[name] for name in term), level
            lines.append((*named, f"{found['factor']:.3f}", _interval(found), money(total, base)))
        lines.append((plain(part.capitalize(), "bold"), "", "", "", "", plain(money(total, base), "bold")))
        headers = ["GLM surrogate", "Value", "Level", "Factor", "Interval", "Running"]
        show(table(headers, lines, right=[3, 4, 5]))
        show(f"The model gives {money(row[part], base)}", "")
        premium *= total
    if len(glms) > 1:
        show(f"Premium {money(premium, premium)}; the models give {money(row['premium'], premium)}", "")


def _as_batch(record: Record, row: Policy) -> pa.RecordBatch:
    columns = {
        feature_key(j): [row["feature_levels"][j] if traits.is_categorical else row["feature_values"][j]]
        for j, traits in enumerate(record.state.features.values())
    }
    return pa.record_batch(columns)


def _interval(factor: pd.Series) -> str:
    return "" if pd.isna(factor["lower_ci"]) else f"{factor['lower_ci']:.3f} to {factor['upper_ci']:.3f}"
