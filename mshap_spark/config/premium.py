"""The keys that say how a policy is priced: its models, its coverages and its loadings."""

import math
import re
from collections.abc import Callable, Iterable
from os import PathLike
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    WrapValidator,
    model_serializer,
    model_validator,
)

from mshap_spark.config.base import Location, Section, Text
from mshap_spark.config.levels import require_once
from mshap_spark.parts import PARTS, PREMIUM, RATED_PARTS, TOTAL, Coverage

MOST_COVERAGES, MOST_LOADINGS, MOST_MEMBERS = 30, 30, 50

ExposureAs = Literal["offset", "weight", "feature", "none"]
LinkName = Literal["identity", "log", "logit"]
MeanOf = Literal["predictions", "margins"]
LoadingKind = Literal["factor", "amount", "share", "minimum"]

# By kind: whether a value is allowed, for a number or a Spark column, and the same in words.
LOADING_LIMITS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "factor": (lambda value: value > 0, "A factor is above 0, such as 1.08 for 8% more"),
    "share": (lambda value: (value >= 0) & (value < 1), "A share is from 0 to under 1, such as 0.15 for 15%"),
    "minimum": (lambda value: value >= 0, "A minimum is zero or more"),
}

_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"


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


class Member(PartOptions):
    """One of several models that make a part."""

    model: Location

    @model_validator(mode="before")
    @classmethod
    def _bare_location(cls, value: Any) -> Any:
        return {"model": value} if isinstance(value, str | PathLike) else value

    @model_serializer(mode="wrap")
    def _only_given_keys(self, dump: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
        """A key that is left out takes the part's value, so it must stay out when the settings are saved."""
        return {key: value for key, value in dump(self).items() if key in self.model_fields_set}


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _one_or_several(value: Any, info: ValidationInfo) -> Any:
    """Validate one branch alone, so that an error does not list what the other would have wanted."""
    kind = Members if isinstance(value, list | tuple) else Location
    return TypeAdapter(kind).validate_python(value, context=info.context)


Members = Annotated[list[Member], Field(min_length=1, max_length=MOST_MEMBERS)]


class PartConfig(PartOptions):
    """A list under `model` stands for the mean of those models."""

    model: Annotated[str | list[Member], BeforeValidator(_one_or_several)]
    mean_of: MeanOf | None = None
    offset_model: Annotated[Members, BeforeValidator(_as_list)] | None = None

    @property
    def locations(self) -> list[str]:
        """Every model's file or URI, with the offset's last."""
        own = [self.model] if isinstance(self.model, str) else [each.model for each in self.model]
        return own + [each.model for each in self.offset_model or ()]

    def at(self, locations: Iterable[str]) -> Self:
        """Return a copy with other `locations`."""
        places = iter(locations)

        def moved(members: list[Member]) -> list[Member]:
            return [each.model_copy(update={"model": next(places)}) for each in members]

        model = next(places) if isinstance(self.model, str) else moved(self.model)
        return self.model_copy(
            update={"model": model, "offset_model": self.offset_model and moved(self.offset_model)}
        )


class YearlyConfig(PartConfig):
    """A model of a year's claims, or of their cost."""

    exposure_as: ExposureAs = Field()  # No default: a wrong guess would silently scale every price.


class Models(Section):
    """Two models whose prices multiply, or one of the premium."""

    frequency: YearlyConfig | None = None
    severity: PartConfig | None = None
    premium: YearlyConfig | None = None

    @property
    def parts(self) -> dict[str, PartConfig]:
        return {part: section for part in RATED_PARTS if (section := getattr(self, part))}


def require_one_style(keys: list[str]) -> None:
    """Raise ValueError unless the keys that name models are `premium` alone, or the two parts."""
    if PREMIUM in keys and len(keys) > 1:
        raise ValueError(
            f"there is both premium and {keys[0]}. Give frequency and severity, or premium alone"
        )
    if PREMIUM not in keys and (lacking := [part for part in PARTS if part not in keys]):
        raise ValueError(
            f"give {' and '.join(lacking)}. If one model gives the whole premium, put it under premium"
        )


class CoverageConfig(Models):
    claim_count: Text | None = None
    claim_amount: Text | None = None
    covered: Text | None = None

    def named(self, name: str) -> Coverage:
        return Coverage(name, tuple(self.parts), self.covered, self.claim_count, self.claim_amount)

    @model_validator(mode="after")
    def _one_style(self) -> Self:
        require_one_style(list(self.parts))
        return self


def require_coverage_names(coverages: dict[str, Any]) -> dict[str, Any]:
    if not 0 < len(coverages) <= MOST_COVERAGES:
        raise ValueError(f"give from 1 to {MOST_COVERAGES} coverages, each under its name")
    for name in coverages:
        if not (
            isinstance(name, str) and 0 < len(name) <= 60 and name.isprintable() and name == name.strip()
        ):
            raise ValueError(
                f"{name!r:.70} cannot be a coverage's name. Use plain text of up to 60 characters"
            )
        if name.casefold() == TOTAL:
            raise ValueError(f"{name!r} stands for the sum of the coverages. Give this one another name")
    return coverages


def _number_or_column(value: Any) -> float | str:
    """YAML leaves 1.10 as text, so text that is a number counts as one."""
    if isinstance(value, str) and not re.fullmatch(_NUMBER, value):
        if re.fullmatch(r"[-+\d\s.,%]*", value):
            raise ValueError(f"{value!r} is no number. Write it as in 0.15 or 1200, or name a column")
        return value
    if isinstance(value, bool) or not isinstance(value, str | int | float) or not math.isfinite(float(value)):
        raise ValueError("give a number, or the name of a column")
    return float(value)


LoadingValue = Annotated[Any, PlainValidator(_number_or_column)]


class Loading(Section):
    """One step from the risk premium to the price. It has exactly one of the four values."""

    name: Text = Field(max_length=100)
    factor: LoadingValue = None
    amount: LoadingValue = None
    share: LoadingValue = None
    minimum: LoadingValue = None

    @property
    def kind(self) -> str:
        return next(kind for kind in get_args(LoadingKind) if getattr(self, kind) is not None)

    @property
    def value(self) -> float | str:
        return getattr(self, self.kind)

    @property
    def column(self) -> str | None:
        return self.value if isinstance(self.value, str) else None

    @model_validator(mode="after")
    def _one_value(self) -> Self:
        if sum(getattr(self, kind) is not None for kind in get_args(LoadingKind)) != 1:
            raise ValueError(f"give {self.name!r} exactly one of factor, amount, share and minimum")
        if self.kind in LOADING_LIMITS and not self.column:
            is_allowed, rule = LOADING_LIMITS[self.kind]
            if not is_allowed(self.value):
                raise ValueError(f"{self.name!r} has the {self.kind} {self.value:g}. {rule}")
        return self


def _named_once(loadings: list[Loading]) -> list[Loading]:
    require_once(loading.name for loading in loadings)
    return loadings


Coverages = Annotated[dict[str, CoverageConfig], AfterValidator(require_coverage_names)]
Loadings = Annotated[list[Loading], Field(max_length=MOST_LOADINGS), AfterValidator(_named_once)]
