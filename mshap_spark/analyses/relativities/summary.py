"""The rating table in a few lines, for the summary and the report."""

from collections.abc import Iterator, Mapping
from typing import Any

from mshap_spark.display.blocks import Rows
from mshap_spark.display.terminal import money
from mshap_spark.errors import plural
from mshap_spark.stats.factors import number_text

_LEAST_SHARE, _NOTABLE_GAP = 0.01, 0.02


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
    if n_pairs := rates["n_interactions"]:
        line += f" × {n_pairs} {plural('interaction', n_pairs)}"
    if rates["method"] == "balanced":
        line += ", balanced"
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
    if rates["within_5"] is not None and (bias := rates["dearest_bias"]) is not None:
        yield (
            f"{rates['within_5']:.0%} of the policies are within 5% of the model, "
            f"and {rates['within_10']:.0%} within 10%; the dearest tenth is {_too(bias)}"
        )


def gap_of(row: Mapping[str, Any]) -> float | None:
    """Return the table's total over the model's, less 1."""
    return (
        row["table_total"] / row["model_total"] - 1
        if row["model_total"] and row["table_total"] is not None
        else None
    )


def balance_lines(rows: Rows) -> Iterator[str]:
    """Name the level that is furthest from the model, from one part's labelled rows of table_fit."""
    n_policies = sum(row["n_policies"] for row in rows if row["feature"] == rows[0]["feature"])
    gaps = [(gap_of(row) or 0, row) for row in rows if row["n_policies"] >= _LEAST_SHARE * n_policies]
    gap, row = max(gaps, key=lambda each: abs(each[0]), default=(0, {}))
    if abs(gap) > _NOTABLE_GAP:
        yield f"{row['feature']} {row['level']} is {_too(gap)} in total. `fit: balanced` would mend that"


def _too(gap: float) -> str:
    return f"{abs(gap):.1%} too {'cheap' if gap < 0 else 'dear'}" if abs(gap) >= 5e-4 else "in balance"


def suggestion_lines(rows: Rows) -> Iterator[str]:
    """Name the first of each kind, from rows of table_suggestions."""
    first = {row["kind"]: row for row in rows if row["rank"] == 1}
    advice = []
    if pair := first.get("pair"):
        advice.append(f"the interaction of {pair['feature']} and {pair['other_feature']}")
    if edge := first.get("edge"):
        advice.append(f"a band of {edge['feature']} from {number_text(edge['edge'])}")
    if advice:
        yield f"To bring it closer, try {'; '.join(advice)}"
