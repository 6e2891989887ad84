"""The renewal stage: match this run's policies to an earlier run's, and split each one's change."""

from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mshap_spark.analyses.common.segments import sample_for_bands, segmenters, with_bands
from mshap_spark.analyses.relativities.config import RelativitiesConfig
from mshap_spark.analyses.renewal import checks
from mshap_spark.analyses.renewal.config import RenewalConfig
from mshap_spark.analyses.renewal.earlier import earlier_run
from mshap_spark.analyses.renewal.pairs import Ids, count_ids, paired
from mshap_spark.analyses.renewal.sides import Side, has_same_rates
from mshap_spark.analyses.renewal.split import Splitter
from mshap_spark.analyses.renewal.summary import by_status
from mshap_spark.analyses.renewal.tables import (
    LAPSED,
    LEFT_OUT,
    NEW,
    RENEWAL_CHANGES,
    RENEWAL_DRIVERS,
    RENEWAL_GROUPS,
    RENEWED,
    STATUS,
    TABLES,
)
from mshap_spark.analyses.renewal.totals import band_sums, driver_sums, segment_sums
from mshap_spark.attribution.book_profile import stored_profile
from mshap_spark.attribution.policies import Policies
from mshap_spark.attribution.recorded import priced_part_shap
from mshap_spark.attribution.run_models import coverage_models
from mshap_spark.attribution.tasks import tasks_of
from mshap_spark.errors import policies_of
from mshap_spark.models.part import any_slow
from mshap_spark.portfolio.features import features_from_arrays
from mshap_spark.runs.records import Record
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.spark.batches import as_batch
from mshap_spark.spark.errors import worker_errors
from mshap_spark.spark.sampling import draw_sample
from mshap_spark.spark.scan import scan
from mshap_spark.storage.tables import PART_SHAP

_SAMPLE_ROWS, _SLOW_SAMPLE_ROWS = 2_000, 100  # For the typical change in each feature's rates.


def renewal(run: Run) -> str:
    earlier, today = earlier_run(run), run.record
    today.state.notes["renewal"] = earlier and earlier.run_id
    if earlier is None:
        run.write_rows({table: [] for table in TABLES})
        return "nothing to compare with: there is no earlier run"
    ids = count_ids(earlier.read(run.lake, PART_SHAP), run.read(PART_SHAP))
    with worker_errors():
        run.write(RENEWAL_CHANGES, _changes(run, earlier, ids))
    policies, traits = Policies.of(run), today.state.features
    samples = policies.scan(sample_for_bands(policies))
    by = with_bands(segmenters(today), samples, run.config.section(RelativitiesConfig).bands)
    measures = checks.audit(today.feature_names), band_sums(), segment_sums(by), driver_sums(traits)
    written = run.read(RENEWAL_CHANGES).select("*", *features_from_arrays(traits))
    found, groups, segments, drivers = scan(written, *measures)
    n_renewed = int(found["n"][0]) if found else 0
    run.gate(
        [*checks.of_matching(ids, n_renewed, earlier, today), *checks.of_changes(found, today.feature_names)]
    )
    groups += [*segments, *_not_renewed(ids, n_renewed)]
    rows = [row | {"against_run_id": earlier.run_id} for row in groups]
    run.write_rows({RENEWAL_GROUPS: rows, RENEWAL_DRIVERS: drivers})
    return f"{policies_of(n_renewed)} renewed since {earlier.run_id}"


def _changes(run: Run, earlier: Record, ids: Ids) -> DataFrame:
    lake, rescores, is_slow = run.lake, not has_same_rates(earlier, run.record), any_slow(run.parts.values())
    n_tasks = run.config.portfolio.partitions or tasks_of(lake.spark, ids.in_both or 1, is_slow)
    before, now = ((each, priced_part_shap(lake, each)) for each in (earlier, run.record))
    pairs, splitter = paired(before, now, ids, n_tasks, rescores), _splitter(run, earlier, rescores)
    if rescores and ids.in_both:
        size = _SLOW_SAMPLE_ROWS if is_slow else _SAMPLE_ROWS
        sample = draw_sample(pairs, F.xxhash64("policy_id", F.lit("renewal")), size, ids.in_both)
        splitter = splitter.centred_on(as_batch(sample)) if len(sample) else splitter
    names = [name for name in RENEWAL_CHANGES.columns if name not in ("run_id", "against_run_id")]
    rows = pairs.mapInArrow(
        lambda batches: (each.select(names) for each in splitter(batches)), RENEWAL_CHANGES.schema_of(names)
    )
    return rows.withColumn("against_run_id", F.lit(earlier.run_id))


def _splitter(run: Run, earlier: Record, rescores: bool) -> Splitter:
    models = coverage_models(run.record, run.parts, stored_profile(run.lake, run.record))
    return Splitter(
        Side.of(earlier),
        Side.of(run.record),
        [each.for_workers() for each in models],
        rescores,
        run.config.section(RenewalConfig).permutations,
        run.config.attribution.seed,
    )


def _not_renewed(ids: Ids, n_renewed: int) -> list[dict[str, Any]]:
    counts = {NEW: ids.new, LAPSED: ids.lapsed, LEFT_OUT: ids.in_both - n_renewed + ids.missing}
    return [
        {"grouped_by": STATUS, "level": level, "level_order": place, "n_policies": count}
        for place, (level, count) in enumerate(counts.items(), 2)
    ]


def _metrics(run: Run) -> dict[str, float]:
    renewed = {} if run.coverage else by_status(run.results).get(RENEWED, {})
    names = "n_policies", "price_before", "price", "policy_change", "rate_change"
    return {f"renewal_{name}": renewed[name] for name in names if renewed}


STAGE = Stage(
    renewal,
    check_settings=earlier_run,
    metrics=_metrics,
    runs_used=lambda record: [record.state.notes.get("renewal")],
)
