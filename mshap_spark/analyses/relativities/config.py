"""The `relativities` and `export` sections."""

from collections import Counter
from collections.abc import Iterable
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    FiniteFloat,
    StrictBool,
    StringConstraints,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
    model_validator,
)

from mshap_spark.config.base import Section, Text
from mshap_spark.errors import listing

MOST_BANDS = 250

RatedPart = Literal["frequency", "severity", "premium"]
Smoother = Literal["loess", "isotonic", "increasing", "decreasing"]


def _truth_as_text(value: Any) -> Any:
    return str(value).lower() if isinstance(value, bool) else value


def _edges(value: Any, parse: ValidatorFunctionWrapHandler) -> Any:
    try:
        edges = parse(value)
    except ValidationError:
        raise ValueError("give a list of numbers, or `values` for a level at each value") from None
    if edges != "values" and not (0 < len(edges) < MOST_BANDS and all(a < b for a, b in pairwise(edges))):
        raise ValueError(f"give from 1 to {MOST_BANDS - 1} edges, each above the last")
    return edges


def _require_once(items: Iterable[str]) -> None:
    if repeated := [item for item, count in Counter(items).items() if count > 1]:
        raise ValueError(f"give {listing(repeated)} only once")


def _distinct(items: list[str]) -> list[str]:
    _require_once(items)
    return items


def _disjoint(groups: dict[str, list[str]]) -> dict[str, list[str]]:
    _require_once(level for members in groups.values() for level in members)
    if twice := [
        level for name, each in groups.items() for level in each if level in groups and level != name
    ]:
        raise ValueError(f"{listing(twice)} would mean both a group and a level in another. Rename the group")
    return groups


Level = Annotated[str, BeforeValidator(_truth_as_text)]
Levels = Annotated[list[Level], Field(min_length=1), AfterValidator(_distinct)]
Names = Annotated[list[Text], AfterValidator(_distinct)]
Bands = Annotated[list[FiniteFloat] | Literal["values"], WrapValidator(_edges)]


class Override(Section):
    part: RatedPart = "premium"
    feature: Text
    level: Level
    relativity: FiniteFloat = Field(gt=0)
    reason: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
    new_level: bool = False  # Without it, a level that the book lacks is taken for a misspelling.


class RelativitiesConfig(Section):
    normalise: Literal["base_level", "mean"] = "base_level"
    confidence: float = Field(default=0.95, ge=0.5, lt=1)
    base_levels: dict[Text, Level] = Field(default={})
    bands: dict[Text, Bands] = Field(default={})
    groups: dict[Text, Annotated[dict[Level, Levels], AfterValidator(_disjoint)]] = Field(default={})
    surrogate_groups: StrictBool | Text = False  # This run's, or those of the run named.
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


class EngineFactor(Section):
    """A factor as the rating engine has it. `levels` maps each of its levels to one of ours."""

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
            return {str(_truth_as_text(level)): level for level in value}
        return value


class ExportConfig(Section):
    factors: dict[Text, EngineFactor] = Field(default={})
    decimals: int = Field(default=4, ge=1, le=15)

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        _require_once(factor.name or feature for feature, factor in self.factors.items())
        return self
