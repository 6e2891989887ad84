"""The config's top level and its smaller sections, and the base class of an analysis's section."""

from collections.abc import Collection
from datetime import date
from pathlib import Path
from typing import Any, ClassVar, Literal, Self, TypeVar

from pydantic import Field, PrivateAttr, model_validator

from mshap_spark.config.base import MOST_TREES, Database, Location, SampleSize, Section, Seed, Text
from mshap_spark.config.days import today
from mshap_spark.config.export import ExportConfig
from mshap_spark.config.features import Namings
from mshap_spark.config.gates import GatesConfig
from mshap_spark.config.levels import features_in
from mshap_spark.config.portfolio import PortfolioConfig
from mshap_spark.config.premium import Coverages, Loadings, Models, PartConfig, require_one_style
from mshap_spark.errors import closest, listing
from mshap_spark.parts import SHAPLEY, TOTAL, Coverage, role_of

AlphaRule = Literal["absolute", "squared", "uniform", "raw", "centred"]
Method = Literal["mshap", "shapley"]
Mean = Literal["rows", "exposure"]
Settings = TypeVar("Settings", bound="AnalysisConfig")


class OutputConfig(Section):
    path: Location | None = None
    schema_name: Text | None = Field(None, alias="schema")

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        if (self.path is None) == (self.schema_name is None):
            raise ValueError("give either path or schema")
        return self


class MlflowConfig(Section):
    tracking_uri: Database | None = None
    registry_uri: Database | None = None
    experiment: Text | None = None


class AttributionConfig(Section):
    method: Method = "mshap"
    alpha: AlphaRule = "absolute"
    mean: Mean = "rows"
    reference_run: Text | None = None
    background: SampleSize | None = None
    seed: Seed = 0
    target_error: float = Field(default=0.03, gt=0, lt=1)
    max_trees: int = Field(default=150, ge=0, le=MOST_TREES)

    @property
    def alpha_rule(self) -> AlphaRule:
        """Shapley values average zero over the book, so centring them only takes out sampling error."""
        return "centred" if self.method == SHAPLEY else self.alpha


class ReportConfig(Section):
    currency: Text | None = Field(default=None, max_length=20)
    log: bool = True


class _Book(Section):
    """The keys that a message lists before the models."""

    name: Text = Field(max_length=100)
    portfolio: PortfolioConfig


class Config(Models, _Book):
    """The keys of every config. `analyses.registry` adds a key for each analysis."""

    coverages: Coverages = Field(default={})
    loadings: Loadings = Field(default=[])
    features: Namings = Field(default={})
    output: OutputConfig
    mlflow: MlflowConfig = MlflowConfig()
    attribution: AttributionConfig = AttributionConfig()
    gates: GatesConfig = GatesConfig()
    export: ExportConfig = ExportConfig()
    report: ReportConfig = ReportConfig()
    variables: dict[str, Text] = Field(default={})  # Filled in, and taken out, as the config is read.

    _folder: Path = Path()
    _as_of: date = PrivateAttr(default_factory=today)

    @property
    def as_of(self) -> date:
        """The day that a run of this config stands for."""
        return self._as_of

    @property
    def folder(self) -> Path:
        """Where relative paths start."""
        return self._folder

    @property
    def catalog_folder(self) -> Path | None:
        """Where a local Spark keeps named tables. None if the config names none, since a catalog is slow."""
        return self.folder if self.portfolio.table or self.output.schema_name else None

    @property
    def models(self) -> dict[str, PartConfig]:
        """Every model, by role."""
        return self.parts | {
            role_of(name, part): section
            for name, coverage in self.coverages.items()
            for part, section in coverage.parts.items()
        }

    @property
    def named_coverages(self) -> tuple[Coverage, ...]:
        return tuple(coverage.named(name) for name, coverage in self.coverages.items())

    def of_coverage(self, name: str | None, features: Collection[str] | None = None) -> Self:
        """Return the config of one coverage as a book of its own or, for None, of the coverages' total.

        Settings for a feature that is not among `features` are left out.
        """
        narrow = self
        if name is not None:
            own = self.coverages[name]
            portfolio = self.portfolio.model_copy(
                update=own.model_dump(include={"claim_count", "claim_amount"})
            )
            narrow = self.model_copy(
                update={**own.parts, "portfolio": portfolio, "coverages": {}, "loadings": []}
            )
        sections = {key: each for key, each in self if isinstance(each, AnalysisConfig)}
        return narrow.model_copy(
            update={key: each.of_coverage(name, narrow, features) for key, each in sections.items()}
        )

    def coverage_named(self, key: str, name: str) -> str | None:
        """Return the coverage that a key names, or None for the total. Raise ValueError if there is none."""
        if not self.coverages:
            raise ValueError(f"{key} names {name!r}, and the config has no coverages. Leave the key out")
        if name not in (known := [*self.coverages, TOTAL]):
            hint = closest(name, known) or f" There are {listing(known, 31)}."
            raise ValueError(f"{key}: there is no coverage {name!r}.{hint[:-1]}")
        return None if name == TOTAL else name

    @property
    def analyses(self) -> list["AnalysisConfig"]:
        """The sections of the analyses that will run."""
        return [section for _, section in self if isinstance(section, AnalysisConfig)]

    def asks_for(self, stage: str) -> bool:
        """Say whether a stage will run. An optional one runs only when its key is present."""
        return getattr(self, stage, True) is not None

    def find(self, kind: type[Settings]) -> Settings | None:
        """Return an analysis's section, or None if it is optional and its key is absent."""
        return next((section for section in self.analyses if isinstance(section, kind)), None)

    def section(self, kind: type[Settings]) -> Settings:
        """Return the section of an analysis that is known to run."""
        found = self.find(kind)
        assert found is not None
        return found

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        if not self.coverages:
            require_one_style(list(self.parts))
        elif self.parts:
            raise ValueError(
                f"there is both coverages and a top-level {next(iter(self.parts))}. "
                "Move each model under a coverage"
            )
        if self.attribution.mean == "exposure" and self.portfolio.exposure is None:
            raise ValueError("attribution.mean is 'exposure', so portfolio.exposure must name a column")
        if self.gates.max_shapley_error is not None and self.attribution.method != SHAPLEY:
            raise ValueError(
                "gates.max_shapley_error needs attribution.method: shapley. Set that, or drop it"
            )
        for section in self.analyses:
            section.check_against(self)
        return self


class AnalysisConfig(Section):
    """The base of every analysis's section. Override a method only where the analysis needs it."""

    by_feature: ClassVar[tuple[str, ...]] = ()  # The keys that list features or pairs, or map features.

    def check_against(self, config: Config) -> None:
        """Raise ValueError if this section does not fit the rest of the config."""

    def of_coverage(self, name: str | None, config: Config, features: Collection[str] | None) -> Self:
        """Return the settings that apply to one coverage. See `Config.of_coverage`, which gives `config`."""

        def own(given: Any) -> Any:
            names = [each for each in given if features is None or set(features_in([each])) <= set(features)]
            return {each: given[each] for each in names} if isinstance(given, dict) else names

        return self.model_copy(update={key: own(getattr(self, key)) for key in self.by_feature})

    def extra_columns(self) -> list[str]:
        """Return the portfolio's columns that the analysis reads even if no model does."""
        return []

    def runs_to_keep(self) -> dict[str, str]:
        """Return the ids of the runs that `prune` must keep, each with the reason."""
        return {}

    def runs_required(self) -> dict[str, str]:
        """Return the ids that `prune` refuses to work without, each with the key that names it."""
        return {}
