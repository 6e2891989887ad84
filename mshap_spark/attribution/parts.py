"""The parts stage: each part's SHAP values for every policy, in one pandas UDF pass."""

from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa

from mshap_spark.attribution.book_profile import profile_rows
from mshap_spark.attribution.policies import Policies
from mshap_spark.attribution.samples import by_coverage, policy_samples
from mshap_spark.attribution.scoring import explain_parts
from mshap_spark.attribution.shapley.stage import estimators_for
from mshap_spark.attribution.tasks import spread, tasks_for
from mshap_spark.checks import Check
from mshap_spark.errors import plural
from mshap_spark.parts import shap_column
from mshap_spark.portfolio.features import unpack_features
from mshap_spark.portfolio.kept import kept_values
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.portfolio.price_gate import rebuilds_prediction
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.spark.batches import matrix
from mshap_spark.spark.errors import worker_errors
from mshap_spark.spark.measures import row_count
from mshap_spark.storage.tables import BOOK_PROFILES, PART_SHAP


def parts(run: Run) -> str:
    """Write part_shap, then check a sample of what was written against each model's own predictions."""
    book, n_policies = run.book, run.record.n_policies
    kept = kept_values(book.columns, run.record.kept_names, run.record.kept_types)
    policies = book.policies(book.policy_id(), *book.makeup_columns(), *kept)
    n_tasks = tasks_for(run, cap_for_small_book=True)
    estimators = estimators_for(run)
    with worker_errors():
        run.write(PART_SHAP, explain_parts(book, spread(run, policies, n_tasks), estimators))
    run.require_unchanged_input()  # A file that was rewritten while it was read makes the values unreliable.
    if (profile := profile_rows(book)) or run.earlier:  # An earlier attempt may have had one.
        run.write_rows({BOOK_PROFILES: profile})
    explained = Policies.of(run)
    n_written, *samples = explained.scan(row_count(), *policy_samples(explained))
    run.gate([_has_every_policy(n_written, n_policies)])
    rows = by_coverage(explained, samples)
    for name, own, _ in book.by_coverage(n_policies):
        if name in rows:
            run.gate(replace(check, coverage=name) for check in _rebuild_checks(own, rows[name]))
    tasks = f"{n_tasks} {plural('task', n_tasks)}"
    models = {1: "the model", 2: "both models"}.get(len(book.parts), f"{len(book.parts)} models")
    return f"SHAP values for {models}{' and the premium' if estimators else ''}, in {tasks}"


STAGE = Stage(parts)


def _has_every_policy(n_written: int, n_policies: int) -> Check:
    message = f"part_shap has {n_written:,} rows for the {n_policies:,} policies counted at the start."
    return Check("row_count", abs(n_written - n_policies), 0, message)


def _rebuild_checks(book: Portfolio, rows: pa.RecordBatch) -> Iterator[Check]:
    features = unpack_features(rows, book.traits)
    for role, part in book.parts.items():
        margins = part.base_value + matrix(rows, shap_column(role)).sum(axis=1)
        yield rebuilds_prediction(role, part, margins, part.predict(features))
