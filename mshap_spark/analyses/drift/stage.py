"""The drift stage: this run against its book's previous one, and against the approved one."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from mshap_spark.analyses.drift.changes import Measure
from mshap_spark.analyses.drift.comparisons import Comparisons
from mshap_spark.analyses.drift.tables import DRIFT
from mshap_spark.checks import Check
from mshap_spark.errors import InputError
from mshap_spark.runs.records import Record, previous_record, require_record
from mshap_spark.runs.run import Run
from mshap_spark.stats.factors import number_text
from mshap_spark.storage.damage import DamagedError, naming_damage
from mshap_spark.storage.tables import PART_SHAP, RUNS

_MOST_NAMED = 5


def drift(run: Run) -> str:
    """The rows are written before the gate, so that a run which an alert fails still shows why."""
    settings, comparisons = run.config.drift, Comparisons(run)
    run.drift = [
        *_against(comparisons, "previous", _earlier_runs(run), settings.max_change),
        *_against(comparisons, "approved", filter(None, [approved(run)]), settings.max_approved_change),
    ]
    run.write_rows({DRIFT: run.drift})
    run.record.state.approved_run = settings.approved_run
    verdict = _verdict(run.drift, run.config.name, bool(comparisons.damage or run.lake.damaged))
    run.gate([*comparisons.checks, _alerts(run.drift, verdict, settings.fail_on_alert)])
    return verdict


def _against(
    comparisons: Comparisons, name: str, runs: Iterable[Record], limit: float
) -> list[dict[str, Any]]:
    """Compare with the first of these runs that can be read."""
    run = comparisons.run
    for earlier in runs:
        try:
            with naming_damage():
                rows = _kept_rows(run, name, earlier) or [
                    _row(each, name, earlier) for each in comparisons.measures(earlier, limit)
                ]
        except DamagedError as error:
            if error.run_id != earlier.run_id or (name == "approved" and run.config.drift.fail_on_alert):
                raise  # Another run stands in for the previous one, but none for the approved one.
            comparisons.pass_over(error)
        else:
            comparisons.checks += _layouts(run.record, name, earlier)
            return rows
    return []


def _earlier_runs(run: Run) -> Iterator[Record]:
    record = run.record
    while earlier := previous_record(run.lake, record):
        if earlier.run_id != run.run_id:
            yield earlier
        record = earlier


def approved(run: Run) -> Record | None:
    wanted = run.config.drift.approved_run
    if wanted is None or wanted == run.run_id:  # The approved run itself may be run from the same config.
        return None
    if run.lake.exists(RUNS) and wanted in run.lake.damaged and not run.config.drift.fail_on_alert:
        return None
    try:
        record = require_record(run.lake, run.config.name, wanted, complete=True)
        record.read(run.lake, PART_SHAP)  # Pruned, it could be compared on next to nothing.
        return record
    except InputError as error:
        raise InputError(f"drift.approved_run: {error}") from None


def alerts_first(rows: list[dict[str, Any]]) -> list[str]:
    """Word the alerts for a short list: every feature and metric once, at its worst, before any repeats."""
    ranked = sorted(
        (row for row in rows if row["alert"]),
        key=lambda row: (row["part"] not in (None, "premium"), -abs(row["value"])),
    )
    seen: dict[tuple[Any, ...], int] = {}
    turns = []
    for row in ranked:
        key = row["metric"], row["feature"]
        seen[key] = seen.get(key, 0) + 1
        turns.append((seen[key], f"{row['message']} Against the {row['against']} run."))
    return [message for _, message in sorted(turns, key=lambda turn: turn[0])]


def _kept_rows(run: Run, against: str, earlier: Record) -> list[dict[str, Any]]:
    """What was measured against a run since pruned cannot be measured again, so a repeat keeps it."""
    published = run.writer.published
    if not (earlier.pruned_at and published):
        return []
    rows = (row.asDict() for row in published.read(run.lake, DRIFT).collect())
    return [row for row in rows if (row["against"], row["against_run_id"]) == (against, earlier.run_id)]


def _layouts(now: Record, against: str, earlier: Record) -> Iterator[Check]:
    """Drift is measured on one set of levels, but people lay the two runs' own tables side by side."""
    for name, old in earlier.state.layout.items():
        new, kept = now.state.layout.get(name, old), []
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


def _row(measure: Measure, against: str, earlier: Record) -> dict[str, Any]:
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
