"""The `fairness` section."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mshap_spark.analyses.common.coverage_config import ByCoverage
from mshap_spark.config.base import Text
from mshap_spark.config.levels import ONE_OR_LIST, Bands, Names
from mshap_spark.errors import listing

FairMethod = Literal["debiased", "discrimination_free"]


class FairnessConfig(ByCoverage):
    key = "fairness"

    protected: Annotated[Names, Field(min_length=1, max_length=20), ONE_OR_LIST]
    method: FairMethod = "debiased"
    bands: dict[Text, Bands] = Field(default={})
    max_association: float = Field(0.3, gt=0, le=1)

    def extra_columns(self) -> list[str]:
        return self.protected

    @model_validator(mode="after")
    def _bands_are_of_protected_columns(self) -> Self:
        if others := [name for name in self.bands if name not in self.protected]:
            raise ValueError(f"bands has {listing(others)}, which protected lacks")
        return self
