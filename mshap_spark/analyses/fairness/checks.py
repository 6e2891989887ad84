"""The fairness stage's checks: of its settings, of the fair prices, and of possible proxies."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pyspark.sql import Column
from pyspark.sql import functions as F

from mshap_spark.analyses.fairness.config import FairnessConfig
from mshap_spark.analyses.fairness.tables import FAIR_PRICES
from mshap_spark.checks import Check
from mshap_spark.errors import closest, listing
from mshap_spark.parts import PARTS, PREMIUM
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.portfolio.price_gate import REBUILD_TOLERANCE
from mshap_spark.runs.run import Run

TOTAL_TOLERANCE = 1e-9


def setting_problems(book: Portfolio, settings: FairnessConfig) -> Iterator[str]:
    columns = book.columns
    for name in settings.protected:
        if name in book.exposure_features.values():
            yield (
                f"fairness.protected: {name!r} is the exposure, which is one year in every price. "
                "Leave it out."
            )
        elif name not in columns.names:
            hint = closest(name, columns.names) or f" It has {listing(columns.names, 20)}."
            yield f"fairness.protected: {columns.title} has no column {name!r}.{hint}"


def sampled_profiles(features: list[str], most: int) -> Check:
    message = (
        f"The book has over {most:,} different values of {listing(features)}, so the fair prices "
        f"average over those of {most:,} policies."
    )
    return Check("whole_mix", 1, 0, message, blocking=False)


def can_calibrate(factors: Mapping[str, float]) -> Check:
    if np.isfinite(list(factors.values())).all():
        by_part = ", ".join(
            f"{factors[f'c_{part}']:.4f} for {part}" for part in PARTS if f"c_{part}" in factors
        )
        message = f"c = {factors['c']:.4f}{': ' if by_part else ''}{by_part}."
        return Check("fair_calibration", None, None, message, outcome=True)
    message = (
        "No positive factors bring the fair prices to the book's totals. A total is zero or changes sign, or "
        "a model gives no number for some policy under another's protected values. Check the models' links."
    )
    return Check("fair_calibration", None, None, message, outcome=False)


def of_written_prices(run: Run, weight: Column, n_matched: list[int]) -> Iterator[Check]:
    """Check fair_prices as written against the run's figures, which different code computed."""
    record = run.record
    terms = F.lit(1), weight, weight * F.col("premium"), weight * F.col("fair_premium")
    n_written, size, total, fair_total = run.read(FAIR_PRICES).agg(*map(F.sum, terms)).collect()[0]
    gap = max(abs(n - record.n_policies) for n in (n_written, *n_matched))
    message = (
        f"fair_prices and the proxy check are {gap:,} rows from the run's {record.n_policies:,} policies."
    )
    yield Check("row_count", gap, 0, message)
    gap = abs(total / size / record.mean_premium - 1)
    message = f"The mean premium of fair_prices is within {gap:.1e} (relative) of the run's."
    yield Check("same_premium", gap, REBUILD_TOLERANCE, message)
    gap = abs(fair_total / total - 1)
    message = f"The fair prices keep the book's total, by {record.mean_by}, within {gap:.1e} (relative)."
    yield Check("fair_total", gap, TOTAL_TOLERANCE, message)


def of_proxies(protected: str, rows: list[dict[str, Any]], settings: FairnessConfig) -> Iterator[Check]:
    """Warn once for each strong proxy. If there is none, log the closest feature."""
    strongest: dict[str, dict[str, Any]] = {}
    for row in sorted(rows, key=lambda row: (-round(row["association"], 9), row["part"] != PREMIUM)):
        if row["protected"] == protected:
            strongest.setdefault(row["feature"], row)
    ranked = list(strongest.values())
    if not ranked:
        message = (
            f"{protected!r} has under two known groups, so no proxy could be looked for. Check the column."
        )
        yield Check("proxy", None, None, message, blocking=False, outcome=False)
    for row in [row for row in ranked if row["is_strong"]] or ranked[:1]:
        feature, part, value = row["feature"], row["part"], row["association"]
        finding = f"its effect on the {part} has an association of {value:.2f}"
        message = (
            f"{feature!r} may be a proxy for {protected!r}: {finding}. The fair prices keep its effect."
            if row["is_strong"]
            else f"No feature goes strongly with {protected!r}. The closest is {feature!r}: {finding}."
        )
        yield Check(
            "proxy", value, settings.max_association, message, blocking=False, part=part, feature=feature
        )
