"""`explain --exact`: a policy's stored contributions, beside Shapley values that are computed for it now."""

from collections.abc import Sequence

import numpy as np
from rich.text import Text

from mshap_spark.attribution.shapley.exact import Exact, exact_values
from mshap_spark.config import Config
from mshap_spark.display.progress import progress
from mshap_spark.display.terminal import money, plain, show, table
from mshap_spark.models.sources import mlflow_at
from mshap_spark.report.policy import Policy, shown_values, start_of
from mshap_spark.runs import lineage
from mshap_spark.runs.records import Record
from mshap_spark.spark.errors import worker_errors
from mshap_spark.storage.lake import Lake


def solved(config: Config, lake: Lake, record: Record, rows: Sequence[Policy]) -> list[Exact]:
    with progress("exact"), mlflow_at(lineage.stores(config)), worker_errors():
        return exact_values(lake, record, rows)


def show_exact(record: Record, row: Policy, exact: Exact) -> None:
    mean, stored = record.expected_value or 0.0, np.array(row["contributions"])

    def line(name: Text | str, value: str, ours: float, direct: float, sign: str = "") -> list[Text | str]:
        return [
            name,
            value,
            money(ours, mean, sign),
            money(direct, mean, sign),
            money(ours - direct, mean, "+"),
        ]

    names, shown = record.labels(record.feature_names), shown_values(record, row)
    lines = [
        line(plain(start_of(record), "bold"), "", mean, exact.start),
        *(line(names[j], shown[j], stored[j], exact.values[j], "+") for j in np.argsort(-abs(exact.values))),
        line(plain("Premium", "bold"), "", row["premium"], exact.start + exact.values.sum()),
    ]
    show(table(["", "Value", "Stored", "Exact", "Gap"], lines, right=[2, 3, 4]))
    size = np.abs(exact.values).sum() or np.inf
    show(f"The gaps come to {np.abs(stored - exact.values).sum() / size:.1%} of the exact values' size.")
    if exact.errors.any():
        how = f"Orders of the features were sampled, which leaves {exact.errors.sum() / size:.1%} of noise"
    else:
        how = "Every set of features was priced"
    if exact.n_background:
        show(f"{how}, against {exact.n_background:,} policies that stand for the book.")
