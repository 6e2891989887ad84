"""The drift stage: this run against its book's previous one, and against the approved one."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from mshap_spark.analyses.drift import checks
from mshap_spark.analyses.drift.book import BookComparisons
from mshap_spark.analyses.drift.changes import Change
from mshap_spark.analyses.drift.config import DriftConfig
from mshap_spark.analyses.drift.snapshot import distributions
from mshap_spark.analyses.drift.summary import alerts_first, bridged
from mshap_spark.analyses.drift.tables import DRIFT
from mshap_spark.attribution.policies import Policies
from mshap_spark.errors import InputError, plural
from mshap_spark.runs.coverage_run import coverage_runs
from mshap_spark.runs.history import previous_record, require_record
from mshap_spark.runs.records import Record
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.spark.scan import Measure
from mshap_spark.storage.damage import DamagedError, naming_damage
from mshap_spark.storage.tables import PART_SHAP, RUNS


def drift(run: Run) -> str:
    """Write the rows before the gate, so that a run that fails on an alert still shows why."""
    settings = run.config.section(DriftConfig)
    comparisons = BookComparisons(run)
    damage: dict[str, DamagedError] = {}  # The runs that could not be read.
    rows = [
        *_against(comparisons, damage, "previous", _earlier_runs(run), settings.max_change),
        *_against(
            comparisons, damage, "approved", filter(None, [_approved_run(run)]), settings.max_approved_change
        ),
    ]
    run.write_rows({DRIFT: rows})
    run.record.state.notes["approved_run"] = settings.approved_run
    verdict = _verdict(rows, run.config.name, bool(damage or run.lake.damaged))
    run.gate(
        [
            *comparisons.checks,
            *map(checks.damaged_run, damage.values()),
            checks.of_alerts(rows, verdict, settings.fail_on_alert),
        ]
    )
    return verdict


def _against(
    comparisons: BookComparisons,
    damage: dict[str, DamagedError],
    name: str,
    runs: Iterable[Record],
    limit: float,
) -> list[dict[str, Any]]:
    """Compare with the first of these runs that can be read."""
    run = comparisons.run
    for earlier in runs:
        try:
            with naming_damage(run.lake.tables):
                rows = _kept_rows(run, name, earlier) or [
                    _row(each, name, earlier) for each in comparisons.changes_since(earlier, limit)
                ]
        except DamagedError as error:
            # An older run can replace the previous one, but none can replace the approved one.
            is_required = name == "approved" and run.config.section(DriftConfig).fail_on_alert
            if is_required or error.run_id != earlier.run_id:
                raise
            damage.setdefault(error.run_id, error)
        else:
            comparisons.check_layouts(name, earlier)
            return rows
    return []


def _earlier_runs(run: Run) -> Iterator[Record]:
    earlier = run.previous
    while earlier:
        if earlier.run_id != run.run_id:
            yield earlier
        earlier = previous_record(run.lake, earlier)


def _approved_run(run: Run) -> Record | None:
    settings = run.config.section(DriftConfig)
    wanted = settings.approved_run
    if wanted is None or wanted == run.run_id:  # The approved run itself may be run from the same config.
        return None
    if run.lake.exists(RUNS) and wanted in run.lake.damaged and not settings.fail_on_alert:
        return None
    try:
        record = require_record(run.lake, run.config.name, wanted, complete=True)
        record.require_rows(PART_SHAP)  # A pruned run leaves little to compare.
        return record
    except InputError as error:
        raise InputError(f"drift.approved_run: {error}") from None


def _kept_rows(run: Run, against: str, earlier: Record) -> list[dict[str, Any]]:
    """Return the published rows against a run that has since been pruned. They cannot be measured again."""
    published = run.writer.published
    if not (earlier.pruned_at and published):
        return []
    rows = published.fetch(run.lake, DRIFT).to_pylist()
    return [row for row in rows if (row["against"], row["against_run_id"]) == (against, earlier.run_id)]


def _row(change: Change, against: str, earlier: Record) -> dict[str, Any]:
    plain = {
        key: value.item() if isinstance(value, np.generic) else value for key, value in asdict(change).items()
    }
    return plain | {"against": against, "against_run_id": earlier.run_id}


def _verdict(rows: list[dict[str, Any]], book: str, has_damage: bool) -> str:
    if not rows and has_damage:
        return f"nothing to compare with: no earlier run of {book} can be read"
    if not rows:
        return f"nothing to compare with: this is the first run of {book}"
    count = sum(row["alert"] for row in rows)
    runs = " and ".join(dict.fromkeys(f"{row['against_run_id']} ({row['against']})" for row in rows))
    return f"{count or 'no'} {plural('alert', count)} against {runs}"


def _measures_of_parts(run: Run) -> list[Measure[Any]]:
    has_baseline = run.progress.is_done("combine") and (
        run.previous or run.config.section(DriftConfig).approved_run
    )
    books = map(Policies.of, coverage_runs(run) if has_baseline else [])
    return [each.shared(distributions(each, str(run.record.mean_by))) for each in books]


def _metrics(run: Run) -> dict[str, float]:
    changes = bridged(run.results.rows(DRIFT))
    return {f"premium_change_{against}": row["value"] for against, row in changes.items()}


STAGE = Stage(
    drift,
    check_settings=_approved_run,
    measures_of_parts=_measures_of_parts,
    metrics=_metrics,
    tags=lambda run: {"mshap_drift_alerts": "\n".join(alerts_first(run.results.rows(DRIFT)))},
    logs_failure=True,
    runs_used=lambda record: [record.state.notes.get("approved_run")],
)
