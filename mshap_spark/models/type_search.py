"""Find the column types that a black box was trained on, by trying them, when it does not record them."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from mshap_spark.arrays import Vector
from mshap_spark.errors import InputError
from mshap_spark.models.dates import DATE_TEXT
from mshap_spark.models.features import DIGITS, PARSED_DATE, PARSED_NUMBER, Feature
from mshap_spark.models.levels import Levels, OpenLevels
from mshap_spark.models.rows import Rows, read_rows

_MOST_ROWS = 200
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?")


class AmbiguousType(Exception):
    """Only the user can say which type is right. The message is printed after the model's title."""


@dataclass(frozen=True)
class TypeSearch:
    """Tries column types by pricing sample policies with the model's `predict`."""

    predict: Callable[[Rows], Vector]
    frame: pd.DataFrame

    def find_types(self, features: list[Feature]) -> list[Feature]:
        """Keep the portfolio's types if the model accepts them. Else use the nearest that it accepts."""
        if all(feature.basis == "model" for feature in features):
            return features
        search = replace(self, frame=self.frame[:_MOST_ROWS])
        accepted = (each for each in search._candidates(features) if search._prices(each) is not None)
        features = list(next(accepted, features))
        for j in range(len(features)):
            features[j] = search._digits_as_text_or_number(features, j)
            search._require_order_known(features, j)
        return features

    def doubts(self, features: list[Feature]) -> Iterator[str]:
        """Yield a warning for each column whose nulls are priced differently as None and as NaN."""
        for j, feature in enumerate(features):
            if feature.null_from != "source" or feature.dtype != "object":
                continue
            search = replace(self, frame=self.frame[self.frame[feature.column].isna()][:_MOST_ROWS])
            other = _replace_at(features, j, null=np.nan if feature.null is None else None)
            if len(search.frame) and _differ(search._prices(features), search._prices(other)):
                spelling = "None" if feature.null is None else "NaN"
                yield (
                    f"prices a missing {feature.column!r} in one way as None and in another as NaN, and does "
                    f"not record which training had. It is given {spelling}, "
                    "as pandas reads this source. To be sure, give the nulls a level of their own, in "
                    "training too"
                )

    def _candidates(self, features: list[Feature]) -> Iterator[list[Feature]]:
        """Yield each combination of types, the portfolio's first. Columns of one kind change together."""
        tried = set()
        choices = product([None, PARSED_NUMBER], [None, PARSED_DATE], [None, "datetime64[ns]", DATE_TEXT])
        for (digits, iso, date), container in product(choices, ["as it is", None, "object"]):
            found = [self._retyped(feature, container, digits, iso, date) for feature in features]
            if (dtypes := tuple(feature.dtype for feature in found)) not in tried:
                tried.add(dtypes)
                yield found
        for j, feature in enumerate(features):
            if feature.basis == "guess" and feature.dtype == "int64":
                yield _replace_at(features, j, dtype=DIGITS)

    def _retyped(
        self, feature: Feature, container: str | None, digits: str | None, iso: str | None, date: str | None
    ) -> Feature:
        if feature.basis == "model" or not (feature.levels or feature.is_date):
            return feature
        if feature.is_date:
            return replace(feature, dtype=date or feature.dtype)
        if iso and self._all_match(feature, _ISO_DATE):
            return replace(feature, dtype=iso)
        if digits and feature.basis == "guess" and self._all_match(feature, r"\d+"):
            return replace(feature, dtype=digits)
        return feature if container == "as it is" else replace(feature, dtype=container)

    def _digits_as_text_or_number(self, features: list[Feature], j: int) -> Feature:
        """Decide if a CSV's digits are numbers or text. Most models ignore a column of the wrong type."""
        feature = features[j]
        is_code = feature.dtype == "object" and feature.basis == "guess" and self._all_match(feature, r"\d+")
        if not (is_code or (feature.basis == "guess" and feature.dtype == "int64")):
            return feature
        other = _replace_at(features, j, dtype=PARSED_NUMBER if is_code else DIGITS)
        if not (_differ(self._prices(features), self._prices(other)) and self._affects_price(other, j)):
            return feature
        if not self._affects_price(features, j):
            return other[j]
        if is_code:
            raise AmbiguousType(
                f"prices {feature.column!r} in one way as text, such as '01', and in another as numbers, and "
                "does not record which training had. List the levels under `levels`, as they were in training"
            )
        return feature

    def _require_order_known(self, features: list[Feature], j: int) -> None:
        feature = features[j]
        if feature.is_category and isinstance(feature.levels, OpenLevels) and feature.levels.seen is None:
            backwards = Levels(
                feature.levels.settle(self.frame[feature.column].dropna().unique()).names[::-1]
            )
            if _differ(self._prices(features), self._prices(_replace_at(features, j, levels=backwards))):
                raise AmbiguousType(
                    f"reads the codes of the category {feature.column!r}, and does not record "
                    "training's order. List its levels under `levels`, in the order of the codes"
                )

    def _all_match(self, feature: Feature, pattern: str | re.Pattern[str]) -> bool:
        values = self.frame[feature.column].dropna()
        return len(values) > 0 and all(isinstance(v, str) and re.fullmatch(pattern, v) for v in values)

    def _affects_price(self, features: list[Feature], j: int) -> bool:
        column = features[j].column
        moved = replace(self, frame=self.frame.assign(**{column: np.roll(self.frame[column], 1)}))
        return _differ(self._prices(features), moved._prices(features))

    def _prices(self, features: list[Feature]) -> Vector | None:
        try:
            return self.predict(read_rows(self.frame, features))
        except InputError:
            return None


def _replace_at(features: list[Feature], j: int, **changes: object) -> list[Feature]:
    return [*features[:j], replace(features[j], **changes), *features[j + 1 :]]  # type: ignore[arg-type]


def _differ(one: Vector | None, other: Vector | None) -> bool:
    return one is not None and other is not None and not np.allclose(one, other, 1e-9, 0, equal_nan=True)
