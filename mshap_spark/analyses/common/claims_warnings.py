"""Warnings for the stages that compare prices with real claims, where the two are not like for like."""

from collections.abc import Collection, Iterator

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mshap_spark.checks import Check
from mshap_spark.portfolio.portfolio import Portfolio

_MOST_LEFT_OUT = 0.01
_LEFT_OUT = {
    "frequency": "are on rows with no exposure. The frequency surrogate leaves them out, so it expects "
    "too few. Move them to the rows that have their exposure.",
    "severity": "cost nothing or less. The severity surrogate is of paid claims alone, so a frequency that "
    "counts the others makes its premium too high. Take them out of portfolio.claim_count.",
}


def unlike_claims(book: Portfolio, part_shap: DataFrame, parts: Collection[str]) -> Iterator[Check]:
    """Warn of each model that is judged on something other than what it predicts."""
    for part in (part for part in parts if part in book.exposure_features):
        message = (
            f"The {part} model has exposure as a feature. It is judged by its price for a year, "
            "so its figures are worse than those of its own predictions."
        )
        yield Check("judged_for_a_year", 1, 0, message, blocking=False, part=part)
    is_chance = "frequency" in parts and book.parts["frequency"].is_chance
    if is_chance and (count := part_shap.where(F.col("claim_count") > 1).count()):
        message = (
            f"The frequency model gives the chance of any claim, and {count:,} policies have more than one. "
            "So it is held to counts that it does not predict. To compare like with like, cap "
            "portfolio.claim_count at 1."
        )
        yield Check("chance_against_counts", count, 0, message, blocking=False, part="frequency")


def unfitted_claims(part_shap: DataFrame, parts: Collection[str]) -> Iterator[Check]:
    """Warn of claims that a GLM must leave out, which biases its base rate.

    Those are the claims on rows with no exposure, and those that cost nothing or less.
    """
    count = F.col("claim_count")
    sizes = {"frequency": F.col("exposure"), "severity": F.col("claim_amount")}
    sums = (
        F.array(*(F.sum(F.when(rows, count)) for rows in (sizes[part] <= 0, sizes[part].isNotNull())))
        for part in parts
    )
    for part, (left_out, in_all) in zip(parts, part_shap.agg(*sums).collect()[0], strict=True):
        if left_out:
            message = f"{left_out:,.0f} of {in_all:,.0f} claims ({left_out / in_all:.1%}) {_LEFT_OUT[part]}"
            yield Check(
                "surrogate_claims", left_out / in_all, _MOST_LEFT_OUT, message, blocking=False, part=part
            )
