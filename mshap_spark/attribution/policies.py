"""A run's explained policies, as the later stages read and scan them."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from mshap_spark.attribution.effects import Effects, TotalEffects
from mshap_spark.attribution.recorded import effects_of
from mshap_spark.display.progress import doing
from mshap_spark.errors import InputError
from mshap_spark.parts import PREMIUM
from mshap_spark.portfolio.features import FeatureTraits, feature_key, features_from_arrays
from mshap_spark.portfolio.places import Place
from mshap_spark.runs.coverage_record import CoverageRecord, coverage_record
from mshap_spark.runs.records import Record
from mshap_spark.runs.run import Run
from mshap_spark.spark.scan import Measure, SharedScans, by_name
from mshap_spark.stats.experience import CLAIMS
from mshap_spark.storage.layout import in_layout
from mshap_spark.storage.tables import PART_SHAP


@dataclass(frozen=True)
class Policies:
    record: Record
    part_shap: DataFrame  # Or another per-policy table, if only the features are read.
    scans: SharedScans = field(default_factory=SharedScans)
    ahead: Callable[[], Iterable[Measure[Any]]] = tuple
    parent: "Policies | None" = None  # The whole book's, if these are one coverage's buyers.

    @classmethod
    def of(cls, run: Run) -> "Policies":
        """Return the run's own policies. A scan of them also computes what later stages asked for."""
        if run.whole is not run:
            return cls.of(run.whole).of_coverage(run.record)

        def ahead() -> list[Measure[Any]]:
            measures: list[Measure[Any]] = []
            for stage in run.later_stages:
                with suppress(InputError):  # That stage will raise it in its turn.
                    measures += stage.measures_of_parts(run)
            return measures

        return cls(run.record, run.read(PART_SHAP), run.scans, ahead)

    def scan(self, *measures: Measure[Any]) -> list[Any]:
        """Compute measures of `frame` in one pass, reusing the results of earlier passes."""
        with doing("reading the policies"):
            return self.scans.scan(self.frame, *map(self._own_key, measures), ahead=self.ahead)

    @property
    def whole(self) -> "Policies":
        return self.parent or self

    def of_coverage(self, record: Record) -> "Policies":
        """Return the buyers of the coverage that a record is narrowed to. For a whole one, all."""
        if not isinstance(record, CoverageRecord):
            return self
        return Policies(
            record, in_layout(PART_SHAP, record.own.place.rows(self.part_shap)), self.scans, parent=self
        )

    @cached_property
    def products(self) -> list["Policies"]:
        """Each coverage's policies. A book that names no coverage is its own only one."""
        names = self.record.state.coverages
        return [self.of_coverage(coverage_record(self.record, name)) for name in names] or [self]

    def shared(self, measure: Measure[Any]) -> Measure[Any]:
        """Restate a measure of these policies for `whole`, so that every coverage can share one pass.

        It may read only `shap_columns` and `values`, under their own names, and expressions
        of the id and the exposure.
        """
        if self.parent is None:
            return measure
        assert isinstance(self.record, CoverageRecord)
        place, names = self.record.own.place, list(measure.columns or ())
        known = {**(measure.columns or {}), **by_name(*PART_SHAP.columns), **self.parent.values(self.traits)}
        columns = {source: known[source] for source in ("model_prices", *map(place.source, names))}
        of_batch, group_by = measure.of_batch, measure.group_by

        def of_buyers(batch: pa.RecordBatch) -> Any:
            return of_batch(own) if len(own := place.batch(batch, names)) else None

        if group_by:
            group_by = group_by._replace(rows=partial(_rows_of_buyers, group_by.rows, place, names))
            return replace(self._own_key(measure), columns=columns, group_by=group_by)
        return replace(self._own_key(measure), columns=columns, of_batch=of_buyers)

    def _own_key(self, measure: Measure[Any]) -> Measure[Any]:
        return measure.with_key(self.record.coverage, measure.key) if measure.key and self.parent else measure

    @cached_property
    def frame(self) -> DataFrame:
        """part_shap, with the features also as columns of their own."""
        return self.part_shap.select("*", *features_from_arrays(self.traits))

    @property
    def effects(self) -> Effects | TotalEffects:
        return effects_of(self.record)

    @property
    def traits(self) -> dict[str, FeatureTraits]:
        return self.record.state.features

    def position(self, feature: str) -> int:
        return self.record.feature_names.index(feature)

    def key(self, feature: str) -> str:
        """Return the name of a feature's column in `frame`, and in a batch."""
        return feature_key(self.position(feature))

    def uses(self, part: str, feature: str) -> bool:
        return part in (PREMIUM, *self.traits[feature].parts)

    def value(self, feature: str) -> Column:
        """Return a feature from part_shap, with null for a value that a model takes for missing."""
        traits = self.traits[feature]
        return traits.unmarked_column(traits.held_at(self.position(feature))).alias(self.key(feature))

    def values(self, features: Iterable[str]) -> dict[str, Column]:
        """Return the same values as a measure's columns."""
        return {self.key(name): self.traits[name].unmarked_column(F.col(self.key(name))) for name in features}

    @property
    def shap_columns(self) -> dict[str, Column]:
        """Every column of part_shap but the id and the features, as a measure's columns."""
        return by_name(*CLAIMS, *self.effects.columns)


def scan_together(wanted: Sequence[tuple[Policies, Sequence[Measure[Any]]]]) -> list[list[Any]]:
    """Compute several coverages' measures in one pass over their book. Return each one's results."""
    measures = [policies.shared(measure) for policies, own in wanted for measure in own]
    found = iter(wanted[0][0].whole.scan(*measures) if measures else ())
    return [[next(found) for _ in own] for _, own in wanted]


def _rows_of_buyers(
    rows: Callable[[pa.RecordBatch], Any], place: Place, names: list[str], batch: pa.RecordBatch
) -> Any:
    return rows(place.batch(batch, names))
