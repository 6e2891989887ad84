"""The combine stage: mSHAP turns the parts' SHAP values into contributions to the premium."""

from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mshap_spark.arrays import Vector
from mshap_spark.attribution import coverages
from mshap_spark.attribution.allocating import measures_ahead, settle
from mshap_spark.attribution.audit import audit, audit_checks
from mshap_spark.attribution.claims_checks import claims_checks
from mshap_spark.attribution.loadings import audit_prices, loading_rows, price_checks, price_rows
from mshap_spark.attribution.means import BookMeans
from mshap_spark.attribution.policies import Policies
from mshap_spark.attribution.recorded import explained_rows
from mshap_spark.attribution.samples import by_coverage, policy_samples
from mshap_spark.display.progress import doing
from mshap_spark.parts import PREMIUM, SHAPLEY, premium_of, shap_column
from mshap_spark.runs.coverage_run import each_coverage
from mshap_spark.runs.records import Record
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.spark.batches import array_column
from mshap_spark.spark.scan import scan
from mshap_spark.storage.coverage_tables import PRICES, RUN_LOADINGS
from mshap_spark.storage.rows import Rows
from mshap_spark.storage.table import Table
from mshap_spark.storage.tables import ATTRIBUTIONS, FEATURE_IMPORTANCE, PART_SHAP, POLICY_SAMPLE

_CARRIED = [
    name for name in ATTRIBUTIONS.columns if name in PART_SHAP.columns and name not in ("run_id", PREMIUM)
]


def combine(run: Run) -> str:
    """Find the book's means, share α among each policy's features, then audit what was written."""
    record, policies = run.record, Policies.of(run)
    policies.scan(*policy_samples(policies), *measures_ahead(run))  # One pass, if `parts` has not made it.
    means = settle(run, policies)
    samples = by_coverage(policies, policies.scan(*policy_samples(policies)))
    run.write(ATTRIBUTIONS, _attributions(policies))
    with doing("auditing what was written"):
        [found] = scan(run.read(ATTRIBUTIONS), audit(policies.effects.expected_value, str(record.mean_by)))
    run.gate(audit_checks(found, record.n_policies))
    signed = {None: found["signed"]} | coverages.write_attributions(run, policies, means[None])
    small = coverages.run_tables(record) | _write_prices(run, policies)
    with each_coverage(run) as runs:
        for each in runs:
            own = means[each.coverage]
            if each.record.parts:  # A total's claims are checked in its coverages.
                each.gate(claims_checks(own.prices, own.experience))
            importance = _importance(each.record, own, signed[each.coverage])
            sample = explained_rows(each.record, samples[each.coverage])
            each.write_rows({FEATURE_IMPORTANCE: importance, POLICY_SAMPLE: sample})
    run.write_rows(small)
    return "Shapley values" if record.method == SHAPLEY else f"contributions by the {record.alpha_rule} rule"


STAGE = Stage(combine, measures_of_parts=measures_ahead)


def _attributions(policies: Policies) -> DataFrame:
    effects, parts = policies.effects, policies.record.parts
    carried = _CARRIED if parts == ("frequency", "severity") else [*_CARRIED, PREMIUM]

    def attribute(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, batches):
            yield batch.select(carried).append_column("contributions", array_column(effects.in_money(batch)))

    schema = ATTRIBUTIONS.schema_of([*carried, "contributions"])
    attributed = policies.part_shap.select(*dict.fromkeys([*carried, *effects.columns])).mapInArrow(
        attribute, schema
    )
    # Format 1's part_shap has no premium.
    return attributed if PREMIUM in carried else attributed.withColumn(PREMIUM, premium_of(map(F.col, parts)))


def _write_prices(run: Run, policies: Policies) -> dict[Table, Rows]:
    """Write and audit `prices`. Return the rows of run_loadings."""
    if not (loadings := run.config.loadings):
        return {PRICES: [], RUN_LOADINGS: []}  # An earlier attempt may have had loadings.
    run.write(PRICES, price_rows(policies.part_shap, [each.kind for each in loadings]))
    [found] = scan(run.read(PRICES), audit_prices(str(run.record.mean_by)))
    run.gate(price_checks(found, run.record.n_policies))
    return {RUN_LOADINGS: loading_rows(loadings, found)}


def _importance(record: Record, means: BookMeans, in_money: Vector) -> list[dict[str, Any]]:
    signed = {part: (record.of(part, "link"), means.of(shap_column(part))) for part in record.parts}
    signed[PREMIUM] = "currency", in_money / means.weight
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
