"""Give several models one list of features. Each may code a column's levels in its own way."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mshap_spark.arrays import Array
from mshap_spark.models.columns import Arrays
from mshap_spark.models.features import SOURCE_NUMBER, SOURCE_TYPE, Feature
from mshap_spark.models.levels import UNSEEN, Levels, Vocabulary, level_text
from mshap_spark.models.rows import Rows, read_rows
from mshap_spark.models.source_types import SourceType, typed


def shared_features(models: Sequence[list[Feature]]) -> tuple[list[Feature], list["Recoding"]]:
    """Return a feature for each column that any model reads, and each model's way to its own from those."""
    by_column: dict[str, list[Feature]] = {}
    for feature in (feature for features in models for feature in features):
        by_column.setdefault(feature.column, []).append(feature)
    columns = list(by_column)
    recodings = [Recoding(own, np.array([columns.index(each.column) for each in own])) for own in models]
    return list(map(_shared, by_column.values())), recodings


def _shared(features: list[Feature]) -> Feature:
    first = features[0]
    traits: dict[str, Any] = {
        "name": first.column,
        "marker": first.marker if len({each.marker for each in features}) == 1 else None,
        "takes_missing": all(each.takes_missing for each in features),
        "is_underscored": all(each.is_underscored for each in features),
        "is_exposure": any(each.is_exposure for each in features),
    }
    if vocabularies := tuple(dict.fromkeys(each.levels for each in features if each.levels)):
        return Feature(
            column=first.column,
            levels=_AllLevels(vocabularies, all(each.levels for each in features)),
            dtype="object",
            **traits,
        )
    # The portfolio's type matters to the user's own code, and then to a model that takes dates.
    fussy = [each for each in features if each.dtype == SOURCE_TYPE] or [
        each for each in features if each.is_time
    ]
    return (
        replace(fussy[0], **traits) if fussy else Feature(column=first.column, dtype=SOURCE_NUMBER, **traits)
    )


@dataclass(frozen=True)
class _AllLevels(Vocabulary):
    """Keeps every value as it is, for each model to code. One is unseen if any model never saw it."""

    vocabularies: tuple[Vocabulary, ...]
    is_text_for_all: bool  # If not, a model that takes numbers would be shown the others' labels.

    def settle(self, values: Sequence[Any]) -> Levels:
        own = [each.settle(values) for each in self.vocabularies]
        known = [
            name
            for name in own[0].known
            if self.is_text_for_all and not any(each.never_saw(name) for each in own)
        ]
        found = {value if isinstance(value, str) else level_text(value) for value in values}
        texts = [name if isinstance(name, str) else level_text(name) for name in known]
        names = list(dict.fromkeys([*texts, *sorted(found)]))
        unseen = {code for code, name in enumerate(names) if any(each.never_saw(name) for each in own)}
        unseen |= {UNSEEN} if any(each.never_saw(None) for each in own) else set()
        return Levels(tuple(names), unseen_codes=frozenset(unseen))

    def spellings(self, texts: Sequence[str]) -> list[Any]:
        return [level for each in self.vocabularies for level in each.spellings(texts)]


@dataclass(frozen=True)
class Recoding:
    """Turns the shared rows into one model's own."""

    own: list[Feature]
    origins: Array

    def features(self, shared: list[Feature]) -> list[Feature]:
        """Return the model's features, with what the portfolio has settled of the shared ones."""
        found = [_like(feature, shared[j]) for feature, j in zip(self.own, self.origins, strict=True)]
        levels = [shared[j].levels for j in self.origins]
        return [
            feature.settled(each.names) if isinstance(each, Levels) else feature
            for feature, each in zip(found, levels, strict=True)
        ]

    def __call__(self, rows: Rows) -> Rows:
        pairs = [
            _recoded(rows, j, _like(own, rows.features[j]))
            for own, j in zip(self.own, self.origins, strict=True)
        ]
        return Rows([feature for feature, _ in pairs], [column for _, column in pairs])


def _like(own: Feature, shared: Feature) -> Feature:
    own = replace(own, column=shared.column)
    if shared.is_exposure:
        return replace(own, is_exposure=True, levels=None)
    if own.dtype == SOURCE_TYPE and not isinstance(shared.levels, _AllLevels):
        return replace(shared, name=own.name, marker=own.marker, takes_missing=own.takes_missing)
    return typed(own, SourceType(shared.dtype or "")) if own.dtype == SOURCE_NUMBER else own


def _recoded(rows: Rows, j: int, feature: Feature) -> tuple[Feature, Array]:
    """Read a feature from the shared one. Levels are read once each, not once a row."""
    shared, column = rows.features[j], rows.columns[j]
    if isinstance(shared.levels, Levels):
        values = np.array([*shared.levels.names, None], object)
        read = read_rows(
            Arrays({feature.column: values}, len(values)), [replace(feature, takes_missing=True)]
        )
        found = Rows(
            [replace(read.features[0], takes_missing=feature.takes_missing)], [read.columns[0][column]]
        )
        if feature.levels and not feature.takes_missing and (found.columns[0] == UNSEEN).any():
            read_rows(Arrays({feature.column: values[column]}, len(rows)), [feature])  # It names the levels.
    elif feature.marker == shared.marker or feature.is_exposure:
        return feature, column
    else:
        found = read_rows(Arrays({feature.column: column}, len(rows)), [feature])
    found.require_priced()
    return found.features[0], found.columns[0]
