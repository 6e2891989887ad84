"""The `relativities` section."""

from collections.abc import Collection
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, FiniteFloat, StrictBool, StringConstraints

from mshap_spark.config.base import Section, Text
from mshap_spark.config.levels import Bands, Level, Levels, Names, Pairs, require_once
from mshap_spark.config.sections import AnalysisConfig, Config
from mshap_spark.errors import listing
from mshap_spark.parts import TOTAL, rated_parts

RatedPart = Literal["frequency", "severity", "premium"]
Smoother = Literal["loess", "isotonic", "increasing", "decreasing"]


def _disjoint(groups: dict[str, list[str]]) -> dict[str, list[str]]:
    require_once(level for members in groups.values() for level in members)
    if twice := [
        level for name, each in groups.items() for level in each if level in groups and level != name
    ]:
        raise ValueError(f"{listing(twice)} would mean both a group and a level in another. Rename the group")
    return groups


class Override(Section):
    coverage: Text | None = None  # By default, the total.
    part: RatedPart = "premium"
    feature: Text
    level: Level
    relativity: FiniteFloat = Field(gt=0)
    reason: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
    new_level: bool = False  # Without it, a level that the book lacks is taken for a misspelling.


class RelativitiesConfig(AnalysisConfig):
    by_feature = ("base_levels", "bands", "groups", "order", "curves", "exclude", "monotone", "interactions")

    fit: Literal["shap", "balanced"] = "shap"
    interactions: Pairs = Field(default=[])
    monotone: dict[Text, Literal["increasing", "decreasing"]] = Field(default={})
    normalise: Literal["base_level", "mean"] = "base_level"
    confidence: float = Field(default=0.95, ge=0.5, lt=1)
    base_levels: dict[Text, Level] = Field(default={})
    bands: dict[Text, Bands] = Field(default={})
    groups: dict[Text, Annotated[dict[Level, Levels], AfterValidator(_disjoint)]] = Field(default={})
    surrogate_groups: StrictBool | Text = False  # True for this run's surrogate, or another run's id.
    order: dict[Text, Levels] = Field(default={})
    curves: dict[Text, Smoother] = Field(default={})
    span: float = Field(default=0.15, gt=0, le=1)
    exclude: Names = Field(default=[])
    sparse_below: int = Field(default=30, ge=0)
    overrides: list[Override] = Field(default=[])
    glm: bool = True
    glm_max_cells: int = Field(default=500_000, ge=100, le=100_000_000)
    compare_runs: Annotated[Names, Field(max_length=100)] = Field(default=[])
    max_spread: float = Field(default=0.15, gt=0)

    def check_against(self, config: Config) -> None:
        if self.monotone and self.fit != "balanced":
            raise ValueError(
                "relativities.monotone holds a factor while it is refitted, so add `fit: balanced`"
            )
        if self.surrogate_groups is True and not config.asks_for("surrogate"):
            raise ValueError(
                "relativities.surrogate_groups is true, so add `surrogate: {}`, or name a run there"
            )
        for each in self.overrides:
            name = each.coverage and config.coverage_named("relativities.overrides", each.coverage)
            if each.part not in rated_parts((config.coverages[name] if name else config).parts):
                whose = repr(name) if name else "the total" if config.coverages else "this book"
                way_out = "Name its coverage" if config.coverages and not name else "Override its premium"
                raise ValueError(f"relativities.overrides: {whose} has no {each.part}. {way_out}")

    def of_coverage(self, name: str | None, config: Config, features: Collection[str] | None) -> Self:
        own = [each for each in self.overrides if (each.coverage or TOTAL) == (name or TOTAL)]
        return super().of_coverage(name, config, features).model_copy(update={"overrides": own})

    def runs_to_keep(self) -> dict[str, str]:
        return dict.fromkeys(self.compare_runs, "compared")


def source_of_groups(config: Config) -> tuple[str, ...]:
    """Return the stage, if any, that must run first because the levels are taken from it."""
    return ("surrogate",) if config.section(RelativitiesConfig).surrogate_groups is True else ()
