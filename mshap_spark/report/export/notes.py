"""What an export tells its user beside the file: protected features, and what the file lacks."""

from collections.abc import Iterable

import pandas as pd

from mshap_spark.analyses.common.protected import protected_warnings
from mshap_spark.analyses.common.recorded import settings_used
from mshap_spark.analyses.fairness.config import FairnessConfig
from mshap_spark.analyses.fairness.tables import FAIR_CALIBRATION
from mshap_spark.analyses.relativities.summary import unseen_warnings
from mshap_spark.config import Config
from mshap_spark.display.terminal import note, show
from mshap_spark.errors import listing
from mshap_spark.parts import PREMIUM, TOTAL
from mshap_spark.runs.coverage_record import chosen
from mshap_spark.runs.records import Record
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.tables import VALIDATION_LOG


def protected_features(config: Config, lake: Lake, record: Record) -> list[str]:
    """Return the features that the config or the run protects.

    Both count: the fairness stage may not have run yet, or its key may since have been removed.
    """
    names = list(fairness.protected) if (fairness := config.find(FairnessConfig)) else []
    if record.has_rows(FAIR_CALIBRATION):
        names += record.fetch_all(lake, FAIR_CALIBRATION)["protected"].combine_chunks().flatten().to_pylist()
    return names


def warn_of_protected(protected: list[str], tables: Iterable[pd.DataFrame], key: str) -> None:
    for warning in protected_warnings(protected, [name for rows in tables for name in rows["feature"]], key):
        note(f"Warning: {warning}")


def note_other_tables(whole: Record, record: Record) -> None:
    """Say what else there is, since an override changes only the table that it names."""
    if not whole.state.coverages:
        return
    coverages = [name for name, own in whole.state.coverages.items() if own.has_buyers]
    if record.coverage is None:
        show(f"They are of the total. For a coverage's own, add --coverage: {listing(coverages, 30)}.")
    for name in [TOTAL] if record.coverage else coverages:
        if overrides := settings_used(chosen(whole, name)).overrides:
            lacking = listing(f"{each.feature} {each.level}" for each in overrides)
            note(f"The file lacks the overrides of {lacking}, which apply only to {name!r}.")


def note_unseen_levels(lake: Lake, record: Record, features: set[str]) -> None:
    unseen = unseen_warnings(record.fetch(lake, VALIDATION_LOG).to_pylist())
    for name, warnings in unseen.items():
        if name in features:
            note(f"{warnings[0]} So any relativity extracted there was not learned from claims.")


def note_premium_overrides(record: Record) -> None:
    overrides = settings_used(record).overrides
    if lacking := [f"{each.feature} {each.level}" for each in overrides if each.part == PREMIUM]:
        note(
            f"The file lacks the overrides of {listing(lacking)}, which are of the premium. "
            "For an engine that loads the parts, give each a `part`."
        )
