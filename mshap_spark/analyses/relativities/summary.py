"""The rating table in a few lines, for the summary and the report."""

from collections.abc import Iterator, Mapping
from typing import Any

from mshap_spark.display.blocks import Rows
from mshap_spark.display.terminal import money
from mshap_spark.errors import plural


def unseen_warnings(log: Rows) -> dict[str, list[str]]:
    """Return the warnings about levels that a model never saw in training, by feature."""
    found: dict[str, list[str]] = {}
    for row in sorted(log, key=lambda row: row["message"]):
        if row["check"] == "unseen_levels" and not row["passed"]:
            found.setdefault(row["feature"], []).append(row["message"])
    return found


def rating_lines(rates: Mapping[str, Any]) -> Iterator[str]:
    """Describe a row of base_rates, with its overrides applied."""
    base_rate, n_factors, n_overrides = rates["agreed_base_rate"], rates["n_factors"], rates["n_overrides"]
    rate = "no base rate" if base_rate is None else f"base rate {money(base_rate, base_rate)}"
    line = f"{rate} × {n_factors} {plural('factor', n_factors)}"
    if n_overrides:
        line += f", with {n_overrides} {plural('override', n_overrides)}"
    if rates["absorbed_features"]:
        line += f"; it absorbs {', '.join(rates['absorbed_features'])}"
    yield line
    if rates["agreed_r2"] is not None and rates["agreed_ratio_p05"] is not None:
        yield (
            f"R² {rates['agreed_r2']:z.3f} against the model; 90% of the book is priced at "
            f"{rates['agreed_ratio_p05']:.2f} to {rates['agreed_ratio_p95']:.2f} times it"
        )
