"""The finished run that `attribute` explains quotes against. It supplies the mean, background and models."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from pyspark.sql import SparkSession

from mshap_spark.analyses.registry import load_config, open_lake
from mshap_spark.config import Config, ConfigSource
from mshap_spark.errors import InputError, listing
from mshap_spark.models.part import Part
from mshap_spark.models.sources import mlflow_at
from mshap_spark.parts import SHAPLEY, role_of, shap_column, split_role
from mshap_spark.portfolio.features import unpack_features
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.runs import lineage
from mshap_spark.runs.coverage_record import coverage_record
from mshap_spark.runs.history import require_record
from mshap_spark.runs.models import pinned_section, recorded_model
from mshap_spark.runs.records import Record
from mshap_spark.spark.batches import as_batch, matrix
from mshap_spark.stats.alignment import widen
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.tables import PART_SHAP, POLICY_SAMPLE

_TRIED_ROWS, _TRIED_SLOW_ROWS = 500, 10
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Reference:
    config: Config
    lake: Lake
    record: Record

    @classmethod
    def opened(
        cls, source: ConfigSource, run_id: Any, variables: Mapping[str, Any] | None, spark: SparkSession
    ) -> "Reference":
        if not isinstance(source, str | PathLike | Mapping):
            raise InputError("reference is a config: its path, or a mapping. Name one of its runs as run_id.")
        if isinstance(source, str) and not Path(source).exists():
            raise InputError(f"reference is a config, and there is no file {source}. A run's id is run_id.")
        config = load_config(source, variables)
        lake = open_lake(config, spark)
        wanted = None if run_id is None else str(run_id)
        return cls(config, lake, require_record(lake, config.name, wanted, complete=True))

    def require_settings(self, mean: str | None, background: int | None) -> None:
        """Refuse settings other than the run's: its mean and base values are valid only under its own."""
        theirs = {"mean": self.record.mean_by, "background": self.record.background}
        for name, given in ("mean", mean), ("background", background):
            if given not in (None, theirs[name]):
                raise InputError(
                    f"The reference run {self.record.run_id!r} has {name}={theirs[name]!r}, not {given!r}. "
                    f"Leave `{name}` out, or make a run with that setting."
                )

    def rule(self, given: str | None) -> str:
        if self.record.method == SHAPLEY and given not in (None, self.record.alpha_rule):
            raise InputError(
                f"The reference run {self.record.run_id!r} has Shapley values, and alpha is a rule of "
                "mSHAP's. Leave `alpha` out."
            )
        return str(given or self.record.alpha_rule)

    def options(self, role: str) -> dict[str, Any]:
        """Return the run's options for a part, as `load_part` takes them."""
        options = pinned_section(self.record, role).model_dump(exclude={"model"}, exclude_none=True)
        return options | {"part": split_role(role)[1]}

    def part(self, role: str) -> Part:
        """Load the version that the run had, with the options that it had."""
        with mlflow_at(lineage.stores(self.config)):
            return recorded_model(self.record, role)

    @property
    def exposure(self) -> str | None:
        return self.record.state.settings["portfolio"].get("exposure")

    def prepared(self, book: Portfolio) -> Portfolio:
        """Return the book with the run's background. Refuse models that do not explain as the run's did."""
        for role, part in book.parts.items():
            self._require_features(role, part, book)
        if book.features != self.record.feature_names:
            self._refuse(self.record.roles[0], "the features are in another order")
        book = self._with_background(book)
        for name, own, _ in book.by_coverage(0):
            record = coverage_record(self.record, name) if name else self.record
            if record.n_policies and (name is None or self.record.state.coverages[name].has_buyers):
                replace(self, record=record)._require_same_values(own)
        return book.prepared()

    def _require_features(self, role: str, part: Part, book: Portfolio) -> None:
        theirs = {name: each for name, each in self.record.state.features.items() if role in each.parts}
        if others := sorted(set(part.features) ^ set(theirs)):
            self._refuse(role, f"only one of them reads {listing(others)}")
        for name, traits in theirs.items():
            if traits.is_categorical != (name in book.categorical):
                self._refuse(role, f"only one of them takes {name!r} as levels")
        if book.exposure_features.get(role) != self.record.state.exposure_feature.get(role):
            self._refuse(role, "they do not hold the same feature at a year of exposure")

    def _with_background(self, book: Portfolio) -> Portfolio:
        if not book.needs_background:
            return book
        source, state = self.record, self.record.state
        if state.background_run:
            source = require_record(self.lake, None, state.background_run, complete=True)
        return book.with_backgrounds(source.read(self.lake, PART_SHAP), state.settings["seed"])

    def _require_same_values(self, book: Portfolio) -> None:
        """Compare SHAP values on the run's sample of policies, since a model in memory has no version."""
        size = _TRIED_SLOW_ROWS if book.is_slow else _TRIED_ROWS
        sample = as_batch(self.record.fetch(self.lake, POLICY_SAMPLE)[:size])
        features = unpack_features(sample, book.traits)
        for role, part in book.parts.items():
            ours = widen(part.shap_values(features), part.features, book.features)
            theirs, base = matrix(sample, shap_column(role)), self.record.of(role, "base")
            gap = max(np.abs(ours - theirs).max(), abs(part.base_value - base))
            scale = max(abs(base), np.abs(theirs).max()) if part.link == "identity" else 1
            if part.link != self.record.of(role, "link") or not gap <= _TOLERANCE * scale:
                self._refuse(role, "it gives that run's own policies other SHAP values")

    def _refuse(self, role: str, cause: str) -> NoReturn:
        raise InputError(
            f"The {role_of(self.record.coverage, role)} model, with its options and background, is not "
            f"that of the reference run {self.record.run_id!r} ({self.record.model_title(role)}): {cause}. "
            "Leave the models out to use that run's own, or make a run with these."
        )
