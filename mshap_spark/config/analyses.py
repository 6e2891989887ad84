"""The sections of the stages that run only when their key is present."""

from collections.abc import Collection
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, FiniteFloat, model_validator

from mshap_spark.analyses.relativities.config import Bands, Levels, Names
from mshap_spark.config.base import SampleSize, Section, Seed, Text
from mshap_spark.errors import listing

FairMethod = Literal["debiased", "discrimination_free"]

_OR_ONE = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)


class FidelityConfig(Section):
    policies: SampleSize = 200
    background: SampleSize = 1_000
    permutations: int = Field(2, ge=2, le=1_000)  # Two are the fewest that give a standard error.
    seed: Seed = 0


class DecompositionConfig(Section):
    background: SampleSize | None = None
    pairs: int = Field(20, ge=0, le=200)


class FairnessConfig(Section):
    protected: Annotated[Names, Field(min_length=1, max_length=20), _OR_ONE]
    method: FairMethod = "debiased"
    bands: dict[Text, Bands] = Field(default={})
    max_association: float = Field(0.3, gt=0, le=1)

    @model_validator(mode="after")
    def _bands_are_of_protected_columns(self) -> Self:
        if others := [name for name in self.bands if name not in self.protected]:
            raise ValueError(f"bands has {listing(others)}, which protected lacks")
        return self


class SurrogateConfig(Section):
    parts: Annotated[list[Literal["frequency", "severity"]], Field(min_length=1), _OR_ONE] | None = None
    exclude: Names = Field(default=[])
    ordered: dict[Text, Levels] = Field(default={})
    max_groups: int = Field(15, ge=2, le=30)
    min_claims: int = Field(10, ge=1)
    interaction_share: float = Field(0.5, ge=0, le=1)
    pair_scale: Literal["log", "response"] = "log"
    lambda_main: Annotated[FiniteFloat, Field(gt=0)] | None = None
    lambda_pair: Annotated[FiniteFloat, Field(gt=0)] | None = None
    folds: int = Field(5, ge=2, le=20)
    background: SampleSize = 10_000
    max_cells: int = Field(1_000_000, ge=100, le=100_000_000)
    confidence: float = Field(0.95, ge=0.5, lt=1)
    seed: Seed = 0


def observed_parts(roles: Collection[str]) -> list[str]:
    """Give the parts that have real outcomes, when these keys of `portfolio` are set."""
    return ["frequency", *["severity"] * ("claim_amount" in roles)] if "claim_count" in roles else []
