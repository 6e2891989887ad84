"""The combine stage: mSHAP turns the parts' SHAP values into contributions to the premium."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mshap_spark.attribution.audit import audit, audit_checks
from mshap_spark.attribution.claims_checks import claims_checks
from mshap_spark.attribution.effects import premium_in, shap_in
from mshap_spark.attribution.means import BookMeans, book_means, exposure_shifts
from mshap_spark.attribution.parts import policy_sample
from mshap_spark.attribution.policies import Policies, product_in
from mshap_spark.attribution.premium import Allocation
from mshap_spark.parts import PREMIUM, premium_of, shap_column
from mshap_spark.runs.records import Record
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.spark.batches import array_column, as_batch
from mshap_spark.spark.measures import Totals
from mshap_spark.spark.scan import Measure, scan
from mshap_spark.stats.experience import ratios
from mshap_spark.storage.tables import ATTRIBUTIONS, FEATURE_IMPORTANCE, PART_SHAP, POLICY_SAMPLE

_CARRIED = [name for name in ATTRIBUTIONS.columns if name in PART_SHAP.columns and name != "run_id"]


def combine(run: Run) -> str:
    """Find the book's means, share α among each policy's features, then audit what was written."""
    record, settings = run.record, run.config.attribution
    policies = Policies.of(run)
    product = product_in(record, _shifts(run, policies))
    means, sample = policies.scan(book_means(product, settings.mean), policy_sample(policies))
    allocation = Allocation(product, settings.alpha, means.premium, means.raw)
    if run.reference:
        allocation = _from_reference(allocation, run.reference, record.feature_names)

    run.write(ATTRIBUTIONS, _attributions(policies.part_shap, allocation))
    [found] = scan(run.read(ATTRIBUTIONS), audit(allocation.expected_value, settings.mean))
    run.gate([*audit_checks(found, record.n_policies), *claims_checks(means.prices, means.experience)])
    run.write_rows(
        {
            FEATURE_IMPORTANCE: _importance(record, means, found),
            POLICY_SAMPLE: _sample_rows(as_batch(sample), allocation),
        }
    )

    _record_allocation(run, allocation, means)
    _record_book(run, means)
    return f"contributions by the {settings.alpha} rule"


def _measures_of_parts(run: Run) -> list[Measure[Any]]:
    """Return the measure that an earlier pass can compute: the exposure shifts first, then the means."""
    shifts, mean_by = _known_shifts(run), run.config.attribution.mean
    if positions := _unknown_shifts(run.record, shifts):
        return [exposure_shifts(positions, mean_by)]
    return [book_means(product_in(run.record, shifts), mean_by)]


STAGE = Stage(combine, measures_of_parts=_measures_of_parts)


def _shifts(run: Run, policies: Policies) -> dict[str, float]:
    shifts = _known_shifts(run)
    if positions := _unknown_shifts(run.record, shifts):
        shifts |= policies.scan(exposure_shifts(positions, run.config.attribution.mean))[0]
    return shifts


def _known_shifts(run: Run) -> dict[str, float]:
    """Return the reference run's shift for each part whose model is the same version as that run's."""
    if (reference := run.reference) is None:
        return {}
    same = [
        part for part in reference.state.exposure_feature if reference.model(part) == run.record.model(part)
    ]
    return {part: reference.of(part, "shift") for part in same}


def _unknown_shifts(record: Record, known: Mapping[str, float]) -> dict[str, int]:
    """Return the position of the exposure feature in each part whose shift is still to be measured."""
    features = record.state.exposure_feature
    return {part: record.feature_names.index(name) for part, name in features.items() if part not in known}


def _from_reference(allocation: Allocation, reference: Record, names: list[str]) -> Allocation:
    """Use the reference run's means, so that a policy's contributions do not change with the book."""
    assert reference.expected_value is not None
    means = np.array([reference.state.raw_means.get(name, 0.0) for name in names])
    return replace(allocation, expected_value=reference.expected_value, means=means)


def _contributions(batch: pa.RecordBatch, allocation: Allocation) -> pa.Array:
    return array_column(allocation.contributions(shap_in(batch, allocation.product.scales)))


def _attributions(part_shap: DataFrame, allocation: Allocation) -> DataFrame:
    def attribute(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, batches):
            yield batch.select(_CARRIED).append_column("contributions", _contributions(batch, allocation))

    parts = list(allocation.product.scales)
    types = {field.name: field.type for field in ATTRIBUTIONS.fields}
    schema = ", ".join(f"{name} {types[name]}" for name in [*_CARRIED, "contributions"])
    attributed = part_shap.select(*_CARRIED, *map(shap_column, parts)).mapInArrow(attribute, schema)
    return attributed.withColumn(PREMIUM, premium_of(map(F.col, parts)))


def _sample_rows(sample: pa.RecordBatch, allocation: Allocation) -> list[dict[str, Any]]:
    premium = pa.array(premium_in(sample, allocation.product.scales))
    return (
        sample.append_column("contributions", _contributions(sample, allocation))
        .append_column(PREMIUM, premium)
        .to_pylist()
    )


def _importance(record: Record, means: BookMeans, audited: Totals) -> list[dict[str, Any]]:
    signed = {part: (record.of(part, "link"), means.of(shap_column(part))) for part in record.parts}
    signed[PREMIUM] = "currency", audited["signed"] / means.sums["weight"]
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


def _record_allocation(run: Run, allocation: Allocation, means: BookMeans) -> None:
    record = run.record
    record.mean_premium, record.mean_by = means.premium, run.config.attribution.mean
    record.reference_run = run.reference.run_id if run.reference else None
    record.expected_value = allocation.expected_value
    record.alpha, record.alpha_rule = allocation.alpha, allocation.rule
    record.state.raw_means = dict(zip(record.feature_names, allocation.means.tolist(), strict=True))
    for part, scale in allocation.product.scales.items():
        setattr(record, f"{part}_shift", float(scale.shift.sum()))


def _record_book(run: Run, means: BookMeans) -> None:
    state = run.record.state
    years, earned, total = means.sums["book"].tolist()
    state.years = years if run.config.portfolio.exposure else None
    state.means = {"rows": total / run.record.n_policies, "exposure": earned / years} if state.years else {}
    state.against_expected = ratios(means.experience)
