"""Warnings for the stages that compare prices with real claims, where the two are not like for like."""

from collections.abc import Collection, Iterator

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mshap_spark.checks import Check
from mshap_spark.errors import policies_have
from mshap_spark.portfolio.portfolio import Portfolio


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
            f"The frequency model gives the chance of any claim, and {policies_have(count)} more than one. "
            "So it is held to counts that it does not predict. To compare like with like, cap "
            "portfolio.claim_count at 1."
        )
        yield Check("chance_against_counts", count, 0, message, blocking=False, part="frequency")
