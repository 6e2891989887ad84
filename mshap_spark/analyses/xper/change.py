"""Which features account for a metric's change since an earlier run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mshap_spark.analyses.drift.config import DriftConfig
from mshap_spark.analyses.xper.config import XperConfig
from mshap_spark.analyses.xper.tables import XPER
from mshap_spark.errors import InputError
from mshap_spark.parts import PREMIUM
from mshap_spark.runs.coverage_record import counterpart
from mshap_spark.runs.history import all_records, require_record
from mshap_spark.runs.records import Record
from mshap_spark.runs.run import Run
from mshap_spark.storage.damage import DamagedError
from mshap_spark.storage.lake import Lake

_ESTIMATED = "n_estimated"
_NAMELESS = "<lambda>", "partial"  # Any function may have these names.


def as_recorded(settings: XperConfig, n_estimated: int) -> dict[str, Any]:
    """Return what the stage notes in the run's record."""
    return settings.identity | ({_ESTIMATED: n_estimated} if settings.part == PREMIUM else {})


def kept_fewer_claims(earlier: Record, record: Record) -> bool:
    """Whether the earlier run dropped claims with no amount, while this run has some and keeps them.

    Format 1 dropped them. Its runs are known by having no count of such claims.
    """
    return bool(_noted(record).get(_ESTIMATED)) and _ESTIMATED not in _noted(earlier)


def earlier_runs(run: Run) -> dict[str, Record]:
    """Return the previous, approved and compared runs that measured the same thing."""
    record = run.record
    alike = [
        each
        for each in filter(None, (counterpart(whole, run.coverage) for whole in all_records(run.lake)))
        if (each.name, each.status) == (record.name, "complete")
        and each.run_id != record.run_id
        and _measured(each) == _identity(record)
    ]
    if _noted(record)["metric"] in _NAMELESS:
        alike = []
    approved = run.config.section(DriftConfig).approved_run
    earlier = {
        "previous": next((each for each in alike if each.place_in_time < record.place_in_time), None),
        "approved": next((each for each in alike if each.run_id == approved), None),
        "compared": compared_run(run),
    }
    return {name: each for name, each in earlier.items() if each}


def changes(
    lake: Lake, earlier: Mapping[str, Record], now: pd.DataFrame
) -> tuple[pd.DataFrame, list[DamagedError]]:
    """Return the rows of xper_change, and an error for each unreadable run. `now` is this run's xper rows."""
    found, damage = [], []
    for name, each in earlier.items():
        try:
            before = each.fetch(lake, XPER).to_pandas()
        except DamagedError as error:
            damage.append(error)
        else:
            found.append(_between(before, now).assign(against=name, against_run_id=each.run_id))
    return pd.concat(found or [pd.DataFrame()], ignore_index=True), damage


def compared_run(run: Run) -> Record | None:
    """Return the run that xper.compare_run names. It may be of another book, such as a challenger's."""
    settings = run.config.section(XperConfig).within(run.config)
    if settings.compare_run in (None, run.run_id):
        return None
    if settings.identity["metric"] in _NAMELESS:
        raise InputError(
            "xper.compare_run: a function with no name cannot be matched to another run's. Write it with def."
        )
    try:
        record = counterpart(
            require_record(run.lake, None, settings.compare_run, complete=True), run.coverage
        )
    except InputError as error:
        raise InputError(f"xper.compare_run: {error}") from None
    if (theirs := _measured(record) if record else {}) != settings.identity:
        has = ", ".join(f"{key}: {value}" for key, value in theirs.items()) or "no XPER values"
        raise InputError(
            f"xper.compare_run: the run {settings.compare_run!r} has {has}. "
            "Give it the same metric with --stages xper, or name another."
        )
    return record


def _measured(record: Record) -> dict[str, object]:
    return _identity(record) if "xper" in record.state.stages else {}


def _identity(record: Record) -> dict[str, object]:
    return {key: value for key, value in _noted(record).items() if key != _ESTIMATED}


def _between(before: pd.DataFrame, now: pd.DataFrame) -> pd.DataFrame:
    """Return each feature's change.

    The two errors are taken as independent. On one book they are correlated, so this overstates the error.
    """
    sides = (each[["feature", "value", "std_error"]].astype({"feature": object}) for each in (before, now))
    both = pd.merge(*sides, how="outer", on="feature", suffixes=("_before", "_now"))
    both = both.fillna(dict.fromkeys(both.columns[1:], 0))
    return both.assign(
        change=both["value_now"] - both["value_before"],
        std_error=np.hypot(both["std_error_before"], both["std_error_now"]),
    )


def _noted(record: Record) -> dict[str, Any]:
    return record.state.notes.get("xper", {})
