"""The combine stage's tables of each coverage and each model."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame

from mshap_spark.arrays import Vector
from mshap_spark.attribution.audit import audit, audit_checks
from mshap_spark.attribution.effects import weights_in
from mshap_spark.attribution.means import BookMeans, signed_sums
from mshap_spark.attribution.policies import Policies
from mshap_spark.attribution.recorded import total_of
from mshap_spark.attribution.total import Share, Total
from mshap_spark.checks import Check
from mshap_spark.errors import policies_have
from mshap_spark.parts import split_role
from mshap_spark.runs.coverage_run import of_coverage
from mshap_spark.runs.records import Record
from mshap_spark.runs.run import Run
from mshap_spark.spark.batches import array_column, matrix
from mshap_spark.spark.measures import Totals, totals
from mshap_spark.spark.scan import Measure, by_name, scan
from mshap_spark.storage.coverage_tables import COVERAGE_ATTRIBUTIONS, RUN_COVERAGES, RUN_MODELS
from mshap_spark.storage.rows import Rows
from mshap_spark.storage.table import Table


def write_attributions(run: Run, policies: Policies, book: BookMeans) -> dict[str | None, Vector]:
    """Write and audit coverage_attributions. Return each coverage's `signed_sums` among its buyers."""
    record = run.record
    if not record.state.coverages:
        return {}
    total = total_of(record)
    run.write(COVERAGE_ATTRIBUTIONS, _rows(policies, total))
    audits = [_audit(name, share, str(record.mean_by)) for name, share in total.shares.items()]
    found = dict(zip(total.shares, scan(run.read(COVERAGE_ATTRIBUTIONS), *audits), strict=True))
    for (name, sums), count in zip(found.items(), book.sums["unbought"], strict=True):
        run.gate(of_coverage(name, [*audit_checks(sums, record.n_policies), *_unbought_claims(int(count))]))
    return {name: sums["of buyers"] for name, sums in found.items()}


def run_tables(record: Record) -> dict[Table, Rows]:
    """Return the rows of run_models and run_coverages."""
    models = [
        dict(zip(("coverage", "part"), split_role(role), strict=True)) | {"position": j} | each.model_dump()
        for j, (role, each) in enumerate(record.state.models.items())
    ]
    coverages = [
        {
            "coverage": name,
            "covered": own.coverage.covered,
            "n_policies": own.n_policies,
            "take_up": own.take_up,
            "buyers_premium": own.mean_premium if own.has_buyers else None,
            "mean_premium": own.book_premium,
            "expected_value": own.expected_take_up * (own.expected_value or 0.0),
        }
        for name, own in record.state.coverages.items()
    ]
    return {RUN_MODELS: models, RUN_COVERAGES: coverages}


def _rows(policies: Policies, total: Total) -> DataFrame:
    def attribute(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, batches):
            for name, share in total.shares.items():
                premium, contributions = share.explain(batch, total.n_features)
                yield pa.record_batch(
                    {
                        "policy_id": batch["policy_id"],
                        "coverage": pa.repeat(name, len(batch)),
                        "premium": premium,
                        "contributions": array_column(contributions),
                        "expected_value": np.full(len(batch), share.expected_value),
                        "is_covered": share.place.buyers(batch),
                        "exposure": batch["exposure"],
                        "kept_values": batch["kept_values"],
                    }
                )

    rows = policies.part_shap.select("policy_id", "exposure", "kept_values", *policies.effects.columns)
    return rows.mapInArrow(attribute, COVERAGE_ATTRIBUTIONS.schema_of(COVERAGE_ATTRIBUTIONS.columns[1:]))


def _audit(name: str, share: Share, mean_by: str) -> Measure[Totals]:
    """Audit one coverage's rows, and add up its buyers' contributions, without the line for buying it."""
    check, place = audit(share.expected_value, mean_by).of_batch, share.place

    def of_batch(batch: pa.RecordBatch) -> dict[str, Any]:
        if not len(own := batch.filter(pc.equal(batch["coverage"], name))):
            return {}
        values = matrix(own, "contributions").copy()
        if place.flag is not None:
            values[:, place.flag] -= share.allocation.expected_value * (1 - share.take_up)
        weights = weights_in(own, mean_by) * own["is_covered"].to_numpy(zero_copy_only=False)
        return check(own) | {"of buyers": signed_sums(values[:, place.features], weights)}

    columns = by_name("coverage", "exposure", "premium", "contributions", "is_covered")
    return totals(of_batch, columns, highest=["gap"])


def _unbought_claims(count: int) -> Iterator[Check]:
    if count:
        message = (
            f"{policies_have(count)} claims on this coverage but did not buy it. Its comparisons leave "
            "those claims out. Check its `covered` column."
        )
        yield Check("unbought_claims", count, 0, message, blocking=False)
