"""The `surrogate` section."""

from typing import Annotated, Literal

from pydantic import Field, FiniteFloat

from mshap_spark.analyses.common.coverage_config import ByCoverage
from mshap_spark.config.base import SampleSize, Seed, Text
from mshap_spark.config.levels import ONE_OR_LIST, Bands, Levels, Names, Pairs
from mshap_spark.config.sections import Config
from mshap_spark.parts import KINDS, observed_parts


class SurrogateConfig(ByCoverage):
    key = "surrogate"
    by_feature = ("exclude", "ordered", "bands", "interactions")

    parts: (
        Annotated[list[Literal["frequency", "severity", "premium"]], Field(min_length=1), ONE_OR_LIST] | None
    ) = None
    exclude: Names = Field(default=[])
    ordered: dict[Text, Levels] = Field(default={})
    bands: dict[Text, Bands] = Field(default={})
    interactions: Pairs = Field(default=[])
    credibility: float = Field(1.0, ge=0, le=1)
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

    def fitted_parts(self, config: Config) -> list[str]:
        """Return the parts that get a GLM: by default, every part that has claims to fit to."""
        observed = observed_parts(list(config.parts), config.portfolio.model_dump(exclude_none=True))
        return [part for part in observed if part in (self.parts or observed)]

    def obstacle(self, config: Config) -> str | None:
        if config.coverages:
            return "the total has no surrogate, since a sum of GLMs is not a GLM. Each coverage has its own"
        own = list(config.parts)
        wanted = [part for part in self.parts or own[:1] if part in own]
        if not wanted:
            return f"surrogate.parts has no part of this premium. Add {' or '.join(own)}"
        if lacking := config.portfolio.lacking(
            dict.fromkeys(key for part in wanted for key in KINDS[part].claims_keys)
        ):
            return f"the surrogate is fitted to real claims. Set {lacking}, or leave `surrogate` out"
        return None
