"""The config's keys."""

from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, ValidationError, WrapValidator, field_validator, model_validator

from mshap_spark.analyses.relativities.config import ExportConfig, RelativitiesConfig
from mshap_spark.analyses.xper.config import XperConfig
from mshap_spark.config.analyses import (
    DecompositionConfig,
    FairnessConfig,
    FidelityConfig,
    SurrogateConfig,
    observed_parts,
)
from mshap_spark.config.base import Database, Location, SampleSize, Section, Seed, Text
from mshap_spark.config.days import today
from mshap_spark.config.gates import DriftConfig, GatesConfig
from mshap_spark.config.portfolio import PortfolioConfig

AlphaRule = Literal["absolute", "squared", "uniform", "raw", "centred"]
ExposureAs = Literal["offset", "weight", "feature", "none"]
LinkName = Literal["identity", "log", "logit"]
Mean = Literal["rows", "exposure"]


def _names_or_codes(value: Any, read: Callable[[Any], Any]) -> Any:
    try:
        return read(value)
    except ValidationError:
        raise ValueError("give a list such as [A, B], or each level's code as in {A: 1, B: 2}") from None


class PartOptions(Section):
    """What a model cannot say for itself."""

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
    exposure_as: ExposureAs = Field()  # No default: a wrong guess would scale every price in silence.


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
    name: Text = Field(max_length=100)
    portfolio: PortfolioConfig
    frequency: FrequencyConfig
    severity: PartConfig
    output: OutputConfig
    mlflow: MlflowConfig = MlflowConfig()
    attribution: AttributionConfig = AttributionConfig()
    gates: GatesConfig = GatesConfig()
    relativities: RelativitiesConfig = RelativitiesConfig()
    drift: DriftConfig = DriftConfig()
    fidelity: FidelityConfig | None = None
    decomposition: DecompositionConfig | None = None
    fairness: FairnessConfig | None = None
    surrogate: SurrogateConfig | None = None
    xper: XperConfig | None = None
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
        """Where a local Spark keeps named tables. Only a config that names some pays for a catalog."""
        return self.folder if self.portfolio.table or self.output.schema_name else None

    @property
    def surrogate_parts(self) -> list[str]:
        """By default, every part that has claims to fit to."""
        observed = observed_parts(self.portfolio.model_dump(exclude_none=True))
        return [part for part in observed if self.surrogate and part in (self.surrogate.parts or observed)]

    def asks_for(self, stage: str) -> bool:
        """An optional stage runs only when its key is present."""
        return getattr(self, stage, True) is not None

    @field_validator("fidelity", "decomposition", "fairness", "surrogate", "xper", mode="before")
    @classmethod
    def _bare_key_asks_for_the_stage(cls, section: Any) -> Any:
        return {} if section is None else section

    @model_validator(mode="after")
    def _exposure_is_there_when_needed(self) -> Self:
        if self.attribution.mean == "exposure" and self.portfolio.exposure is None:
            raise ValueError("attribution.mean is 'exposure', so portfolio.exposure must name a column")
        return self

    @model_validator(mode="after")
    def _a_surrogate_has_claims_to_fit(self) -> Self:
        if self.surrogate and not set(self.surrogate.parts or ["frequency"]) <= set(self.surrogate_parts):
            keys = ["claim_count", *["claim_amount"] * ("severity" in (self.surrogate.parts or ()))]
            lacking = " and ".join(f"portfolio.{key}" for key in keys if getattr(self.portfolio, key) is None)
            raise ValueError(
                f"the surrogate is fitted to real claims. Set {lacking}, or leave `surrogate` out"
            )
        if self.relativities.surrogate_groups is True and self.surrogate is None:
            raise ValueError(
                "relativities.surrogate_groups is true, so add `surrogate: {}`, or name a run there"
            )
        return self

    @model_validator(mode="after")
    def _xper_has_claims_to_judge_by(self) -> Self:
        keys = self.xper.outcome_keys if self.xper else ()
        if lacking := [f"portfolio.{key}" for key in keys if getattr(self.portfolio, key) is None]:
            raise ValueError(
                f"xper judges prices by real claims. Set {' and '.join(lacking)}, or leave `xper` out"
            )
        return self
