"""The combine stage: from both parts' SHAP values to premium contributions, in two passes."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mshap_spark.arrays import Vector
from mshap_spark.attribution.claims_checks import balance
from mshap_spark.attribution.premium import Allocation, Product, signed_sums
from mshap_spark.checks import Check
from mshap_spark.errors import InputError
from mshap_spark.runs.records import PARTS, Record
from mshap_spark.runs.run import Run
from mshap_spark.spark.batches import array_column, matrix, totals, vector
from mshap_spark.stats.experience import OUTCOMES, experience_in, experience_sums, ratios
from mshap_spark.storage.tables import ATTRIBUTIONS, FEATURE_IMPORTANCE, PART_SHAP, POLICY_SAMPLE

ADDS_UP_TOLERANCE = 1e-6

_CARRIED = [name for name in ATTRIBUTIONS.columns if name in PART_SHAP.columns and name != "run_id"]


def combine(run: Run) -> str:
    """The first pass gets the book's means, the second shares α. What was written is then checked."""
    record, settings, reference = run.record, run.config.attribution, run.reference
    names, parts = record.feature_names, run.read(PART_SHAP)
    shifts = exposure_shifts(
        parts, names, record.state.exposure_feature, settings.mean, _known_shifts(record, reference)
    )
    product = record.product(shifts)
    means = portfolio_means(parts, product, settings.mean)
    allocation = Allocation(product, settings.alpha, means.premium, means.raw)
    if reference:
        allocation = _from_reference(allocation, reference, names)

    run.write(ATTRIBUTIONS, _distribute_alpha(parts, allocation))
    audit = _audit(run.read(ATTRIBUTIONS), allocation.expected_value, settings.mean)
    frequency, severity = means.of("parts")
    sizes = balance(frequency, severity, experience_in(means.sums))
    run.gate([_adds_up(audit, record.n_policies), _negative_prices(audit), *sizes])
    run.importance = _importance(record, means, audit)
    run.write_rows({FEATURE_IMPORTANCE: run.importance, POLICY_SAMPLE: _sample(run.sample, allocation)})

    _note_results(record, allocation, means.premium, settings.mean, reference)
    _note_book(record, means, has_exposure="exposure" in run.roles)
    return f"contributions by the {settings.alpha} rule"


@dataclass(frozen=True)
class Means:
    """The first pass's weighted sums."""

    sums: Mapping[str, Vector]

    def of(self, name: str) -> Vector:
        return self.sums[name] / self.sums["weight"]

    @property
    def premium(self) -> float:
        return float(self.of("premium")[0])

    @property
    def raw(self) -> Vector:
        return self.of("raw")


def exposure_shifts(
    parts: DataFrame,
    names: list[str],
    exposure_features: Mapping[str, str],
    mean: str,
    known: Mapping[str, float],
) -> dict[str, float]:
    """Give the mean effect of exposure in each part that has it as a feature. See `Scale`."""
    weight = F.col("exposure") if mean == "exposure" else F.lit(1.0)
    shifts = {role: known[role] for role in exposure_features if role in known}
    for role in exposure_features.keys() - shifts.keys():
        effect = F.col(f"{role}_shap")[names.index(exposure_features[role])]
        shifts[role] = parts.agg(F.try_divide(F.sum(weight * effect), F.sum(weight))).collect()[0][0] or 0.0
    return shifts


def portfolio_means(parts: DataFrame, product: Product, mean: str) -> Means:
    """Make the first pass."""

    def measure(batch: pa.RecordBatch) -> dict[str, Any]:
        weights, outcomes = _weights(batch, mean), [vector(batch, name) for name in OUTCOMES]
        exposure, frequency, severity = outcomes[:3]
        phi, premium = {role: matrix(batch, f"{role}_shap") for role in PARTS}, frequency * severity
        return {
            "weight": weights.sum(),
            "premium": weights @ premium,
            "parts": [weights @ frequency, weights @ severity],
            "book": [exposure.sum(), exposure @ premium, premium.sum()],
            "raw": weights @ product.raw(*phi.values()),
            **experience_sums(*outcomes),
            **{role: signed_sums(phi[role] - getattr(product, role).shift, weights) for role in PARTS},
        }

    sums = totals(parts.select(*OUTCOMES, *(f"{role}_shap" for role in PARTS)), measure)
    if not sums or not sums["weight"][0]:
        raise InputError(f"There are no policies to take a mean by {mean} over.")
    return Means(sums)


def _weights(batch: pa.RecordBatch, mean: str) -> Vector:
    return vector(batch, "exposure") if mean == "exposure" else np.ones(len(batch))


def _note_results(
    record: Record, allocation: Allocation, mean_premium: float, mean: str, reference: Record | None
) -> None:
    record.mean_premium, record.mean_by = mean_premium, mean
    record.reference_run = reference.run_id if reference else None
    record.expected_value = allocation.expected_value
    record.alpha, record.alpha_rule = allocation.alpha, allocation.rule
    record.frequency_shift = float(allocation.product.frequency.shift.sum())
    record.severity_shift = float(allocation.product.severity.shift.sum())
    record.state.raw_means = dict(zip(record.feature_names, allocation.means.tolist(), strict=True))


def _note_book(record: Record, means: Means, has_exposure: bool) -> None:
    years, earned, total = means.sums["book"].tolist()
    record.state.years = years if has_exposure else None
    both = has_exposure and years > 0
    record.state.means = {"rows": total / record.n_policies, "exposure": earned / years} if both else {}
    record.state.against_expected = ratios(experience_in(means.sums))


def _known_shifts(record: Record, reference: Record | None) -> dict[str, float]:
    """A shift belongs to its model, so only the same version takes the reference's."""
    if reference is None:
        return {}
    same = [role for role in reference.state.exposure_feature if reference.model(role) == record.model(role)]
    return {role: reference.of(role, "shift") for role in same}


def _from_reference(allocation: Allocation, reference: Record, names: list[str]) -> Allocation:
    """Take everything that depends on the book from the reference, so that a policy's split stays put."""
    assert reference.expected_value is not None
    means = np.array([reference.state.raw_means.get(name, 0.0) for name in names])
    return replace(allocation, expected_value=reference.expected_value, means=means)


def _contributions(batch: pa.RecordBatch, allocation: Allocation) -> pa.Array:
    return array_column(
        allocation.contributions(matrix(batch, "frequency_shap"), matrix(batch, "severity_shap"))
    )


def _sample(batch: pa.RecordBatch, allocation: Allocation) -> list[dict[str, Any]]:
    rows = batch.append_column("contributions", _contributions(batch, allocation)).to_pylist()
    return [row | {"premium": row["frequency"] * row["severity"]} for row in rows]


def _distribute_alpha(parts: DataFrame, allocation: Allocation) -> DataFrame:
    def attribute(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, batches):
            yield batch.select(_CARRIED).append_column("contributions", _contributions(batch, allocation))

    types = {field.name: field.type for field in ATTRIBUTIONS.fields}
    schema = ", ".join(f"{name} {types[name]}" for name in [*_CARRIED, "contributions"])
    attributed = parts.select(*_CARRIED, "frequency_shap", "severity_shap").mapInArrow(attribute, schema)
    return attributed.withColumn("premium", F.col("frequency") * F.col("severity"))


def _audit(attributions: DataFrame, expected_value: float, mean: str) -> dict[str, Vector]:
    """Read back every row: does it add up, and what does each feature contribute overall?"""

    def measure(batch: pa.RecordBatch) -> dict[str, Any]:
        premium, values = vector(batch, "premium"), matrix(batch, "contributions")
        size = np.maximum(np.abs(premium), max(abs(expected_value), 1e-300))
        gaps = np.abs(expected_value + values.sum(axis=1) - premium) / size
        return {
            "max_gap": gaps.max(),
            "sound": (gaps <= ADDS_UP_TOLERANCE).sum(),
            "negative": (premium < 0).sum(),
            "premium": signed_sums(values, _weights(batch, mean)),
        }

    return totals(attributions.select("exposure", "premium", "contributions"), measure)


def _adds_up(audit: Mapping[str, Vector], n_policies: int) -> Check:
    sound, gap = int(audit["sound"][0]), float(audit["max_gap"][0])
    message = (
        f"The contributions add up to the premium for {sound:,} of {n_policies:,} policies; "
        f"the largest relative gap is {gap:.1e}."
    )
    rows_lost = sound != n_policies and gap <= ADDS_UP_TOLERANCE
    return Check("adds_up_to_premium", math.inf if rows_lost else gap, ADDS_UP_TOLERANCE, message)


def _negative_prices(audit: Mapping[str, Vector]) -> Check:
    count = int(audit["negative"][0])
    return Check(
        "negative_premiums", count, 0, f"{count:,} policies have a premium below zero.", blocking=False
    )


def _importance(record: Record, means: Means, audit: Mapping[str, Vector]) -> list[dict[str, Any]]:
    signed = {role: (record.of(role, "link"), means.of(role)) for role in PARTS}
    signed["premium"] = "currency", audit["premium"] / means.sums["weight"]
    return [
        {
            "part": part,
            "feature": name,
            "scale": scale,
            "mean_abs": up - down,
            "mean_positive": up,
            "mean_negative": down,
        }
        for part, (scale, values) in signed.items()
        for name, up, down in zip(record.feature_names, *values.reshape(2, -1).tolist(), strict=True)
    ]
