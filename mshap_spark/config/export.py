"""The `export` section: how a rating engine names factors and levels."""

from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from mshap_spark.config.base import Section, Text
from mshap_spark.config.levels import Level, require_once, truth_as_text


class EngineFactor(Section):
    """A factor as the rating engine names it. `levels` maps each of the engine's levels to one of ours."""

    name: Text | None = None
    levels: Annotated[dict[Level, Level], Field(min_length=1)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _name_alone(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value

    @field_validator("levels", mode="before")
    @classmethod
    def _list_keeps_our_names(cls, value: Any) -> Any:
        if isinstance(value, list):
            return {str(truth_as_text(level)): level for level in value}
        return value


class ExportConfig(Section):
    factors: dict[Text, EngineFactor] = Field(default={})
    decimals: int = Field(default=4, ge=1, le=15)

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        require_once(factor.name or feature for feature, factor in self.factors.items())
        return self
