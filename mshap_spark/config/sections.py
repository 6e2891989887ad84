"""The config's top level and its smaller sections, and the base class of an analysis's section."""

from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import Field, PrivateAttr, ValidationError, WrapValidator, model_validator

from mshap_spark.config.base import Database, Location, SampleSize, Section, Seed, Text
from mshap_spark.config.days import today
from mshap_spark.config.export import ExportConfig
from mshap_spark.config.gates import GatesConfig
from mshap_spark.config.portfolio import PortfolioConfig
from mshap_spark.parts import PARTS

AlphaRule = Literal["absolute", "squared", "uniform", "raw", "centred"]
ExposureAs = Literal["offset", "weight", "feature", "none"]
LinkName = Literal["identity", "log", "logit"]
Mean = Literal["rows", "exposure"]
Settings = TypeVar("Settings", bound="AnalysisConfig")


def _names_or_codes(value: Any, read: Callable[[Any], Any]) -> Any:
    try:
        return read(value)
    except ValidationError:
        raise ValueError("give a list such as [A, B], or each level's code as in {A: 1, B: 2}") from None


class PartOptions(Section):
    """The facts about a model that it does not store itself."""

    exposure_as: ExposureAs = "none"
    features: list[Text] | dict[str, Text] | None = None
    link: LinkName | None = None
    missing: float | None = None
    levels: dict[str, Annotated[list[Any] | dict[Any, int], WrapValidator(_names_or_codes)]] = Field(
        default={}
    )


class PartConfig(PartOptions):
    model: Location


class FrequencyConfig(PartConfig):
    exposure_as: ExposureAs = Field()  # No default: a wrong guess would silently scale every price.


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
    alpha: AlphaRule = "absolute"
    mean: Mean = "rows"
    reference_run: Text | None = None
    background: SampleSize | None = None
    seed: Seed = 0


class ReportConfig(Section):
    currency: Text | None = Field(default=None, max_length=20)
    log: bool = True


class Config(Section):
    """The keys of every config. `analyses.registry` adds a key for each analysis."""

    name: Text = Field(max_length=100)
    portfolio: PortfolioConfig
    frequency: FrequencyConfig
    severity: PartConfig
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
    def parts(self) -> dict[str, PartConfig]:
        return {part: getattr(self, part) for part in PARTS}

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
        if self.attribution.mean == "exposure" and self.portfolio.exposure is None:
            raise ValueError("attribution.mean is 'exposure', so portfolio.exposure must name a column")
        for section in self.analyses:
            section.check_against(self)
        return self


class AnalysisConfig(Section):
    """The base of every analysis's section. Override a method only where the analysis needs it."""

    def check_against(self, config: Config) -> None:
        """Raise ValueError if this section does not fit the rest of the config."""

    def extra_columns(self) -> list[str]:
        """Return the portfolio's columns that the analysis reads even if no model does."""
        return []

    def runs_to_keep(self) -> dict[str, str]:
        """Return the ids of the runs that `prune` must keep, each with the reason."""
        return {}

    def runs_required(self) -> dict[str, str]:
        """Return the ids that `prune` refuses to work without, each with the key that names it."""
        return {}
