"""Config types for levels, bands and lists of names, which several sections use."""

from collections import Counter
from collections.abc import Iterable
from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    FiniteFloat,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from mshap_spark.config.base import Text
from mshap_spark.errors import listing

MOST_BANDS, MOST_PAIRS = 250, 20


def truth_as_text(value: Any) -> Any:
    return str(value).lower() if isinstance(value, bool) else value


def _edges(value: Any, parse: ValidatorFunctionWrapHandler) -> Any:
    try:
        edges = parse(value)
    except ValidationError:
        raise ValueError("give a list of numbers, or `values` for a level at each value") from None
    if edges != "values" and not (0 < len(edges) < MOST_BANDS and all(a < b for a, b in pairwise(edges))):
        raise ValueError(f"give from 1 to {MOST_BANDS - 1} edges, each above the last")
    return edges


def require_once(items: Iterable[str]) -> None:
    if repeated := [item for item, count in Counter(items).items() if count > 1]:
        raise ValueError(f"give {listing(repeated)} only once")


def _distinct(items: list[str]) -> list[str]:
    require_once(items)
    return items


def _distinct_pairs(pairs: list[list[str]]) -> list[list[str]]:
    require_once(" × ".join(sorted(pair)) for pair in pairs)
    return pairs


Level = Annotated[str, BeforeValidator(truth_as_text)]
Levels = Annotated[list[Level], Field(min_length=1), AfterValidator(_distinct)]
Names = Annotated[list[Text], AfterValidator(_distinct)]
Bands = Annotated[list[FiniteFloat] | Literal["values"], WrapValidator(_edges)]

Pair = Annotated[Names, Field(min_length=2, max_length=2)]
Pairs = Annotated[list[Pair], Field(max_length=MOST_PAIRS), AfterValidator(_distinct_pairs)]


ONE_OR_LIST = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)


def features_in(given: Iterable[str | list[str]]) -> list[str]:
    """Return each feature that some names or pairs hold, once."""
    return list(dict.fromkeys(name for each in given for name in ([each] if isinstance(each, str) else each)))
