"""One coverage of a run, seen as a run of its own: of its buyers, with its own parts, features and claims.

So code that works on a book with one coverage works on any coverage of a larger book.
"""

from typing import Any

import pyarrow as pa

from mshap_spark.errors import InputError, require_one_of
from mshap_spark.parts import TOTAL
from mshap_spark.portfolio.features import FeatureTraits
from mshap_spark.runs.coverage_state import CoverageState
from mshap_spark.runs.history import require_record
from mshap_spark.runs.records import Record
from mshap_spark.spark.batches import with_columns
from mshap_spark.spark.lazy import DataFrame, F
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.layout import in_layout
from mshap_spark.storage.rows import EVERYTHING, Wanted
from mshap_spark.storage.table import Field, Table
from mshap_spark.storage.tables import PART_SHAP

_OF_THE_RECORD = "n_policies", "mean_premium", "expected_value", "alpha"
_OF_THE_STATE = "raw_means", "shapley_start", "years", "means", "against_expected"


class CoverageRecord(Record):
    _whole: Record
    _name: str

    @property
    def coverage(self) -> str:
        return self._name

    @property
    def whole(self) -> Record:
        return self._whole

    @property
    def own(self) -> CoverageState:
        return self._whole.state.coverages[self._name]

    def keep(self) -> None:
        """Copy the figures that a stage has set here into the whole run's record."""
        for source, names in (self, _OF_THE_RECORD), (self.state, _OF_THE_STATE):
            for name in names:
                setattr(self.own, name, getattr(source, name))

    def has_rows(self, table: Table) -> bool:
        return self._whole.has_rows(table)

    def read_all(self, lake: Lake, table: Table) -> DataFrame:
        return self._whole.read_all(lake, table)

    def read(self, lake: Lake, table: Table) -> DataFrame:
        rows, place = self.read_all(lake, table), self.own.place
        if table is PART_SHAP:
            return in_layout(table, place.rows(rows))
        narrowed = {field.name: place.narrowed(F.col(field.name)) for field in table.by_feature}
        return with_columns(rows.where(F.col("coverage") == self._name), narrowed)

    def fetch_all(self, lake: Lake, table: Table, wanted: Wanted = EVERYTHING) -> pa.Table:
        return self._whole.fetch_all(lake, table, wanted)

    def fetch(self, lake: Lake, table: Table, wanted: Wanted = EVERYTHING) -> pa.Table:
        return self.narrowed_rows(table, self.fetch_all(lake, table, wanted.having(coverage=self._name)))

    def widened(self, table: Table, rows: DataFrame) -> DataFrame:
        """Lay out the arrays of the coverage's rows by the whole run's features, for writing."""

        def wide(field: Field) -> Any:
            own, blank = F.col(field.name), F.lit(_blank(field))
            return F.array(*(blank if j is None else own[j] for j in self._own_positions))

        return with_columns(rows, {field.name: wide(field) for field in table.by_feature})

    def widened_rows(self, table: Table, rows: pa.Table) -> pa.Table:
        return _rearranged(table, rows, self._own_positions)

    def narrowed_rows(self, table: Table, rows: pa.Table) -> pa.Table:
        return _rearranged(table, rows, list(self.own.place.features))

    @property
    def _own_positions(self) -> list[int | None]:
        own = {j: k for k, j in enumerate(self.own.place.features)}
        return [own.get(j) for j in range(len(self._whole.feature_names))]


def coverage_record(whole: Record, name: str) -> CoverageRecord:
    own, state = whole.state.coverages[name], whole.state
    roles = own.coverage.roles
    names = [whole.feature_names[j] for j in own.place.features]

    def by_part(by_role: dict[str, Any]) -> dict[str, Any]:
        return {part: by_role[role] for part, role in roles.items() if role in by_role}

    def traits(each: FeatureTraits) -> FeatureTraits:
        return each.model_copy(update={"parts": [part for part, role in roles.items() if role in each.parts]})

    portfolio = {key: value for key, value in state.settings["portfolio"].items() if "claim_" not in key}
    settings = {key: state.settings[key] for key in ("background", "seed")} | by_part(state.settings)
    narrow = {key: by_part(getattr(state, key)) for key in ("models", "model_uris", "exposure_feature")}
    narrow |= {key: getattr(own, key) for key in _OF_THE_STATE}
    narrow |= {
        "settings": settings
        | {"portfolio": portfolio | own.coverage.claims, "covered": own.coverage.covered},
        "features": {feature: traits(state.features[feature]) for feature in names},
        "coverages": {},
    }
    fields = dict(whole) | {key: getattr(own, key) for key in _OF_THE_RECORD}
    fields |= {"feature_names": names, "coverage_names": None, "loading_names": None}
    record = CoverageRecord.model_construct(**fields)
    record.state = state.model_copy(update=narrow | {"coverage_notes": own.notes})
    record._whole, record._name = whole, name
    return record


def counterpart(other: Record, coverage: str | None) -> Record | None:
    """Return another run's record of the same coverage, or of its whole premium for None, if it has one."""
    if coverage is None:
        return other
    own = other.state.coverages.get(coverage)
    return coverage_record(other, coverage) if own and own.has_buyers else None


def policies_of(lake: Lake, run_id: str | None, coverage: str | None) -> DataFrame | None:
    """Return a complete run's part_shap or, if a coverage is named, that of its buyers."""
    found = (
        None if run_id is None else counterpart(require_record(lake, None, run_id, complete=True), coverage)
    )
    return found.read(lake, PART_SHAP) if found else None


def chosen(whole: Record, coverage: str | None) -> Record:
    """Return the record of the coverage that a user names, or the whole one."""
    if coverage in (None, TOTAL):
        return whole
    if not whole.state.coverages:
        raise InputError(f"The run {whole.run_id!r} has no coverages, so none can be named. Leave that out.")
    if found := counterpart(whole, require_one_of("coverage", str(coverage), whole.state.coverages)):
        return found
    raise InputError(
        f"In the run {whole.run_id!r}, no policy with any weight bought {coverage!r}. Name another."
    )


def _blank(field: Field) -> float | None:
    """What a feature that the coverage does not read has: no value, and no effect."""
    return None if field.name in ("feature_values", "feature_levels") else 0.0


def _rearranged(table: Table, rows: pa.Table, positions: list[int | None]) -> pa.Table:
    for field in (each for each in table.by_feature if each.name in rows.column_names):
        column, blank = rows[field.name], _blank(field)
        arrays = [
            each and [blank if j is None else each[j] for j in positions] for each in column.to_pylist()
        ]
        rows = rows.set_column(rows.column_names.index(field.name), field.name, pa.array(arrays, column.type))
    return rows
