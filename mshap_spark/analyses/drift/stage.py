"""The drift stage: this run against its book's previous one, and against the approved one."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from mshap_spark.analyses.common.recorded import layouts
from mshap_spark.analyses.drift.changes import Change
from mshap_spark.analyses.drift.comparisons import Comparisons
from mshap_spark.analyses.drift.config import DriftConfig
from mshap_spark.analyses.drift.snapshot import distributions
from mshap_spark.analyses.drift.summary import alerts_first
from mshap_spark.analyses.drift.tables import DRIFT
from mshap_spark.attribution.policies import Policies
from mshap_spark.checks import Check
from mshap_spark.errors import InputError
from mshap_spark.runs.records import Record, previous_record, require_record
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.spark.scan import Measure
from mshap_spark.stats.factors import number_text
from mshap_spark.storage.damage import DamagedError, naming_damage
from mshap_spark.storage.tables import PART_SHAP, RUNS

_MOST_NAMED = 5


def drift(run: Run) -> str:
    """The rows are written before the gate, so that a run which an alert fails still shows why."""
    settings, comparisons = run.config.section(DriftConfig), Comparisons(run)
    rows = [
        *_against(comparisons, "previous", _earlier_runs(run), settings.max_change),
        *_against(comparisons, "approved", filter(None, [approved(run)]), settings.max_approved_change),
    ]
    run.write_rows({DRIFT: rows})
    run.record.state.notes["approved_run"] = settings.approved_run
    verdict = _verdict(rows, run.config.name, bool(comparisons.damage or run.lake.damaged))
    run.gate([*comparisons.checks, _alerts(rows, verdict, settings.fail_on_alert)])
    return verdict


def _against(
    comparisons: Comparisons, name: str, runs: Iterable[Record], limit: float
) -> list[dict[str, Any]]:
    """Compare with the first of these runs that can be read."""
    run = comparisons.run
    for earlier in runs:
        try:
            with naming_damage(run.lake.tables):
                rows = _kept_rows(run, name, earlier) or [
                    _row(each, name, earlier) for each in comparisons.measures(earlier, limit)
                ]
        except DamagedError as error:
            if error.run_id != earlier.run_id or (
                name == "approved" and run.config.section(DriftConfig).fail_on_alert
            ):
                raise  # Another run stands in for the previous one, but none for the approved one.
            comparisons.pass_over(error)
        else:
            comparisons.checks += _layouts(run.record, name, earlier)
            return rows
    return []


def _earlier_runs(run: Run) -> Iterator[Record]:
    earlier = run.previous
    while earlier:
        if earlier.run_id != run.run_id:
            yield earlier
        earlier = previous_record(run.lake, earlier)


def approved(run: Run) -> Record | None:
    wanted = run.config.section(DriftConfig).approved_run
    if wanted is None or wanted == run.run_id:  # The approved run itself may be run from the same config.
        return None
    if (
        run.lake.exists(RUNS)
        and wanted in run.lake.damaged
        and not run.config.section(DriftConfig).fail_on_alert
    ):
        return None
    try:
        record = require_record(run.lake, run.config.name, wanted, complete=True)
        record.read(run.lake, PART_SHAP)  # Pruned, it could be compared on next to nothing.
        return record
    except InputError as error:
        raise InputError(f"drift.approved_run: {error}") from None


def _kept_rows(run: Run, against: str, earlier: Record) -> list[dict[str, Any]]:
    """What was measured against a run since pruned cannot be measured again, so a repeat keeps it."""
    published = run.writer.published
    if not (earlier.pruned_at and published):
        return []
    rows = (row.asDict() for row in published.read(run.lake, DRIFT).collect())
    return [row for row in rows if (row["against"], row["against_run_id"]) == (against, earlier.run_id)]


def _layouts(now: Record, against: str, earlier: Record) -> Iterator[Check]:
    """Drift is measured on one set of levels, but people lay the two runs' own tables side by side."""
    for name, old in layouts(earlier).items():
        new, kept = layouts(now).get(name, old), []
        if old.edges and old.edges != new.edges:
            kept.append(f"bands, [{', '.join(map(number_text, old.edges))}],")
        if old.base and old.base != new.base:
            kept.append(f"base level, {old.base!r},")
        if kept:
            message = (
                f"{name!r} no longer has the {' or the '.join(kept)} of the {against} run, which moves its "
                "relativities and the base rate. To keep them, set relativities.bands and base_levels."
            )
            yield Check("same_layout", 1, 0, message, blocking=False, feature=name)


def _row(measure: Change, against: str, earlier: Record) -> dict[str, Any]:
    plain = {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in asdict(measure).items()
    }
    return plain | {"against": against, "against_run_id": earlier.run_id}


def _verdict(rows: list[dict[str, Any]], book: str, has_damage: bool) -> str:
    if not rows and has_damage:
        return f"nothing to compare with: no earlier run of {book} can be read"
    if not rows:
        return f"nothing to compare with: this is the first run of {book}"
    count = sum(row["alert"] for row in rows)
    runs = " and ".join(dict.fromkeys(f"{row['against_run_id']} ({row['against']})" for row in rows))
    return f"{count or 'no'} alert{'s' * (count != 1)} against {runs}"


def _alerts(rows: list[dict[str, Any]], verdict: str, blocking: bool) -> Check:
    alerts, message = alerts_first(rows), f"{verdict[0].upper()}{verdict[1:]}."
    if alerts and blocking:
        way_out = "The drift table has them all. To accept them, turn drift.fail_on_alert off and go on."
        message = "\n".join([message, *alerts[:_MOST_NAMED], way_out])
    return Check("drift_alerts", len(alerts), 0, message, blocking)


def _measures_of_parts(run: Run) -> list[Measure[Any]]:
    has_baseline = run.progress.is_done("combine") and (
        run.previous or run.config.section(DriftConfig).approved_run
    )
    return [distributions(Policies.of(run), str(run.record.mean_by))] if has_baseline else []


def _metrics(run: Run) -> dict[str, float]:
    changes = (row for row in run.results.rows(DRIFT) if row["metric"] == "premium_change")
    return {f"premium_change_{row['against']}": row["value"] for row in changes}


STAGE = Stage(
    drift,
    check_settings=approved,
    measures_of_parts=_measures_of_parts,
    metrics=_metrics,
    tags=lambda run: {"mshap_drift_alerts": "\n".join(alerts_first(run.results.rows(DRIFT)))},
    logs_failure=True,
    runs_used=lambda record: [record.state.notes.get("approved_run")],
)
