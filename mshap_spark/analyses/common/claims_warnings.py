"""Warnings for the stages that compare prices with real claims, where the two are not like for like."""

from collections.abc import Iterator, Mapping

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mshap_spark.checks import Check
from mshap_spark.errors import policies_have
from mshap_spark.models.part import Part


def unlike_claims(parts: Mapping[str, Part], part_shap: DataFrame) -> Iterator[Check]:
    """Warn of each model that is judged on something other than what it predicts."""
    for part in (name for name, model in parts.items() if any(each.is_exposure for each in model.inputs)):
        message = (
            f"The {part} model has exposure as a feature. It is judged by its price for a year, "
            "so its figures are worse than those of its own predictions."
        )
        yield Check("judged_for_a_year", 1, 0, message, blocking=False, part=part)
    is_chance = "frequency" in parts and parts["frequency"].is_chance
    if is_chance and (count := part_shap.where(F.col("claim_count") > 1).count()):
        message = (
            f"The frequency model gives the chance of any claim, and {policies_have(count)} more than one. "
            "So it is held to counts that it does not predict. To compare like with like, cap "
            "portfolio.claim_count at 1."
        )
        yield Check("chance_against_counts", count, 0, message, blocking=False, part="frequency")
