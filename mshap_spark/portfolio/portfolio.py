"""A portfolio matched to its models: which columns they read, and as what types."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from mshap_spark.config import Loading
from mshap_spark.errors import InputError, closest, raise_all
from mshap_spark.models.features import Feature
from mshap_spark.models.part import Part, any_slow
from mshap_spark.models.source_types import SourceType
from mshap_spark.parts import Coverage, role_of
from mshap_spark.portfolio.column_types import column_types, time_as_number
from mshap_spark.portfolio.columns import Columns
from mshap_spark.portfolio.counts import Buyers, LevelCounts, count_levels
from mshap_spark.portfolio.features import FeatureTraits, feature_key, features_from_arrays, named_features
from mshap_spark.portfolio.flags import as_flag
from mshap_spark.portfolio.places import Place
from mshap_spark.spark.lazy import Column, DataFrame, F
from mshap_spark.spark.sampling import draw_by_value
from mshap_spark.spark.scan import scan
from mshap_spark.stats.alignment import union

MOST_FEATURES = 1_000  # In all the models together.
MOST_VALUES = 4_000  # Models × features: the SHAP values of one policy.
MOST_MODEL_BYTES = 250_000_000  # A worker holds them twice: as sent, and unpickled.


class Makeup(NamedTuple):
    """What a price is made of beyond its models, and the columns that are kept with it."""

    coverages: tuple[Coverage, ...] = ()
    loadings: Sequence[Loading] = ()
    kept: Sequence[str] = ()

    @property
    def flags(self) -> dict[str, str]:
        """The `covered` columns, by their keys in the config."""
        return {f"coverages.{each.name}.covered": each.covered for each in self.coverages if each.covered}

    @property
    def numbers(self) -> dict[str, str]:
        """The columns of claims and of loadings, likewise."""
        claims = {f"coverages.{c.name}.{key}": name for c in self.coverages for key, name in c.claims.items()}
        return claims | {
            f"loadings.{j}.{each.kind}": each.column for j, each in enumerate(self.loadings) if each.column
        }


PLAIN = Makeup()


@dataclass(frozen=True)
class Portfolio:
    """`parts` has the models by role. `roles` has the columns of the id, the exposure and the claims."""

    columns: Columns
    parts: dict[str, Part]
    roles: dict[str, str]
    types: Mapping[str, SourceType] = field(default_factory=dict)
    level_counts: LevelCounts = field(default_factory=dict)  # See `counted`.
    makeup: Makeup = PLAIN
    buyers: Mapping[str, Buyers] = field(default_factory=dict)  # For each coverage that has `covered`.
    # In one coverage's portfolio, the whole book's inputs. They decide each feature's type.
    typed_by: Sequence[Feature] = ()
    unsettled: Mapping[str, Part] = field(default_factory=dict)  # `parts`, before their levels were fixed.
    backgrounds: Mapping[str | None, pd.DataFrame] = field(default_factory=dict)  # As drawn, by coverage.

    @cached_property
    def features(self) -> list[str]:
        return union(*(part.features for part in self.parts.values()), list(self.makeup.flags.values()))

    @property
    def coverages(self) -> dict[str, Coverage]:
        return {each.name: each for each in self.makeup.coverages}

    def of_coverage(self, name: str) -> "Portfolio":
        """Return a coverage's buyers as a book of their own, with its models and its claims."""
        coverage = self.coverages[name]
        columns = self.columns.where(self.bought(coverage)) if coverage.covered else self.columns
        roles = {key: self.roles[key] for key in ("id", "exposure") if key in self.roles} | coverage.claims
        counts = self.buyers[name].level_counts if name in self.buyers else self.level_counts
        parts = {part: self.parts[role] for part, role in coverage.roles.items()}
        unsettled = {part: self.unsettled[role] for part, role in coverage.roles.items() if self.unsettled}
        return Portfolio(columns, parts, roles, self.types, counts, typed_by=self.inputs, unsettled=unsettled)

    def by_coverage(self, n_policies: int) -> Iterator[tuple[str | None, "Portfolio", int]]:
        """Yield each coverage's name, portfolio and size. A book with none stands for its one coverage."""
        if not self.coverages:
            yield None, self, n_policies
        for name in self.coverages:
            yield (
                name,
                self.of_coverage(name),
                self.buyers[name].n_policies if name in self.buyers else n_policies,
            )

    def by_model(self, n_policies: int) -> Iterator[tuple[str, Part, "Portfolio", int]]:
        """Yield each role and model, with the policies that it prices and their number."""
        for name, own, n_buyers in self.by_coverage(n_policies):
            yield from ((role_of(name, part), model, own, n_buyers) for part, model in own.parts.items())

    def bought(self, coverage: Coverage) -> Column:
        return as_flag(self.columns.raw(coverage.covered)) if coverage.covered else F.lit(True)

    @cached_property
    def places(self) -> dict[str, Place]:
        roles, position = list(self.parts), self.features.index
        return {
            name: Place(
                index,
                {part: roles.index(role) for part, role in each.roles.items()},
                list(map(position, union(*(self.parts[role].features for role in each.roles.values())))),
                position(each.covered) if each.covered else None,
            )
            for index, (name, each) in enumerate(self.coverages.items())
        }

    @cached_property
    def categorical(self) -> set[str]:
        """The features that are sent to the workers as text: those that any part takes as levels."""
        return {feature.column for feature in self.inputs if feature.levels}

    @cached_property
    def times(self) -> set[str]:
        """The dates and lengths of time that are sent to the workers as numbers."""
        return {feature.column for feature in self.inputs if feature.is_time} - self.categorical

    @property
    def inputs(self) -> list[Feature]:
        own = [feature for part in self.parts.values() for feature in part.inputs]
        return [feature for feature in self.typed_by if feature.column in self.features] or own

    @cached_property
    def exposure_features(self) -> dict[str, str]:
        """By part, the feature that is held at one year."""
        return {role: f.column for role, part in self.parts.items() for f in part.inputs if f.is_exposure}

    @property
    def traits(self) -> dict[str, FeatureTraits]:
        dtypes = self.columns.dtypes()
        return {
            name: FeatureTraits(
                parts=[role for role, part in self.parts.items() if name in part.features],
                is_categorical=name in self.categorical,
                is_flag=name in self.makeup.flags.values(),
                is_exposure=name in self.exposure_features.values(),
                is_float32=dtypes.get(name) == "float32",
                is_date=name in self.times and any(f.is_date for f in self.inputs if f.column == name),
                dtype=self.types[name].dtype if name in self.types else "",
                is_guessed=name in self.types and self.types[name].is_guess,
                markers=[] if name in self.categorical else self._markers(name),
            )
            for name in self.features
        }

    def feature_columns(self) -> list[Column]:
        """Return the features under their keys (see `features.py`), each a double or a string."""
        return [self._feature(name).alias(feature_key(j)) for j, name in enumerate(self.features)]

    def role(self, key: str, default: float | None = None) -> Column:
        column = self.columns.number(self.roles[key]) if key in self.roles else F.lit(default).cast("double")
        return column.alias(key)

    def policy_id(self) -> Column:
        return self.columns.identifier(self.roles["id"]) if "id" in self.roles else self.columns.row_number()

    def policies(self, policy_id: Column, *more: Column) -> DataFrame:
        """Select the id, exposure and claims, then the features, then `more`."""
        carried = self.role("exposure", 1.0), self.role("claim_count"), self.role("claim_amount")
        return self.columns.frame.select(
            policy_id.alias("policy_id"), *carried, *self.feature_columns(), *more
        )

    def makeup_columns(self) -> list[Column]:
        """Return part_shap's arrays of each coverage's claims and of each loading's value, if any."""

        def number(value: float | str | None) -> Column:
            return self.columns.number(value) if isinstance(value, str) else F.lit(value).cast("double")

        arrays: dict[str, list[Any]] = {
            "claim_counts": [each.claim_count for each in self.makeup.coverages],
            "claim_amounts": [each.claim_amount for each in self.makeup.coverages],
            "loading_values": [each.value for each in self.makeup.loadings],
        }
        return [F.array(*map(number, values)).alias(name) for name, values in arrays.items() if values]

    def feature_frame(self) -> DataFrame:
        return self.columns.frame.select(*self.feature_columns())

    @property
    def is_slow(self) -> bool:
        return any_slow(self.parts.values())

    @property
    def needs_background(self) -> bool:
        return any(part.explainer.background_rows for part in self.parts.values())

    def counted(self) -> "Portfolio":
        """Return this portfolio with `level_counts` filled in. That takes a pass, unless it has them."""
        if self.categorical <= self.level_counts.keys():
            return self
        [counts] = scan(self.columns.frame, count_levels(self.level_columns()))
        return replace(self, level_counts=counts)

    def level_columns(self) -> dict[str, Column]:
        return {name: self.columns.text(name) for name in sorted(self.categorical)}

    def levels_of(self, column: str) -> list[str]:
        counts = self.level_counts[column] if column in self.categorical else ()
        return [level for level in counts if level is not None]

    def background(self, size: int, part_shap: DataFrame | None, seed: int) -> pd.DataFrame:
        """Draw a background from this book, or from another run's part_shap.

        A smaller draw is the first rows of a larger one.
        """
        if part_shap is None:
            source = self.feature_frame()
        else:
            source = part_shap.select(*features_from_arrays(self.traits))
        return named_features(draw_by_value(source, size, seed).toArrow(), self.features)

    def with_backgrounds(self, part_shap: DataFrame | None, seed: int) -> "Portfolio":
        """Draw the background of each part that needs one. A coverage's is drawn from its buyers."""
        if self.coverages:
            own = dict(self._by_buyers(part_shap, seed))
            parts = {
                role: own[name].parts[part]
                for name, coverage in self.coverages.items()
                for part, role in coverage.roles.items()
            }
            drawn = {name: rows for name, each in own.items() for rows in each.backgrounds.values()}
            return replace(self, parts=parts, backgrounds=drawn)
        sizes = {role: part.explainer.background_rows for role, part in self.parts.items()}
        if not any(sizes.values()):
            return self
        rows = self.background(max(sizes.values()), part_shap, seed)
        parts = {role: with_background(part, rows) for role, part in self.parts.items()}
        return replace(self, parts=parts, backgrounds={None: rows})

    def prepared(self, part_shap: DataFrame | None = None, seed: int = 0) -> "Portfolio":
        """Fix each part's background and its list of levels, so that no result depends on a batch."""
        book = self.counted().with_backgrounds(part_shap, seed)
        book = replace(book, unsettled=book.parts)
        return replace(book, parts=book.parts_for())

    def parts_for(self, others: pd.DataFrame | None = None) -> dict[str, Part]:
        """Return a prepared book's parts, with its own levels and any more that some other policies have."""
        levels = {name: self.levels_of(name) for name in self.categorical}
        if others is not None:
            levels = {name: union(own, others[name].dropna().unique()) for name, own in levels.items()}
        return {role: part.settled(levels) for role, part in self.unsettled.items()}

    def _by_buyers(self, part_shap: DataFrame | None, seed: int) -> Iterator[tuple[str | None, "Portfolio"]]:
        for name in self.coverages:
            own = self.of_coverage(name)
            if own.needs_background:
                source = None if part_shap is None else self.places[name].rows(part_shap)
                if (own.feature_frame() if source is None else source).isEmpty():
                    raise InputError(
                        f"No policy bought {name!r}, so its models have no background. Leave it out."
                    )
                own = own.with_backgrounds(source, seed)
            yield name, own

    def _markers(self, name: str) -> list[float]:
        markers = {f.marker for f in self.inputs if f.column == name and f.marker is not None}
        return sorted(filter(math.isfinite, markers))

    def _feature(self, name: str) -> Column:
        if name in self.exposure_features.values():
            return F.lit(1.0)
        if name in self.makeup.flags.values() and name not in self.categorical:
            return as_flag(self.columns.raw(name)).cast("double")
        if name in self.times:
            return time_as_number(self.columns, name)
        return self.columns.text(name) if name in self.categorical else self.columns.number(name)


def with_background(part: Part, rows: pd.DataFrame) -> Part:
    """Give a part as many of these rows as it needs."""
    size = part.explainer.background_rows
    return part.with_background(rows[:size]) if size else part


def require_small_enough(parts: Iterable[Part]) -> None:
    """Refuse models that would take a worker past 1 GB, which is all that serverless gives a UDF."""
    parts = list(parts)
    if (count := len({name for part in parts for name in part.features})) > MOST_FEATURES:
        raise InputError(
            f"The models have {count:,} features, and the limit is {MOST_FEATURES:,}. "
            "If they are dummies, put the encoder in a Pipeline, so that each column counts once."
        )
    if count * len(parts) > MOST_VALUES:
        raise InputError(
            f"{len(parts)} models and {count:,} features make {count * len(parts):,} SHAP values a policy, "
            f"and the limit is {MOST_VALUES:,}. Split the coverages between two books."
        )
    size = sum(part.worker_bytes for part in parts)
    if size > MOST_MODEL_BYTES:
        raise InputError(
            f"The models take {size / 1e6:,.0f} MB on a worker, "
            f"and the limit is {MOST_MODEL_BYTES / 1e6:,.0f} MB: "
            f"about {MOST_MODEL_BYTES / 41e6:.0f} million splits. Train fewer or shallower trees, "
            "or larger leaves."
        )


def paired(
    columns: Columns,
    parts: dict[str, Part],
    roles: dict[str, str],
    known: Mapping[str, SourceType] | None = None,
    makeup: Makeup = PLAIN,
) -> Portfolio:
    """Fit the models to the portfolio's column names and types. `known` has types that the columns lost."""
    parts = {role: part.named_as(columns.names) for role, part in parts.items()}
    inputs = [
        feature for part in parts.values() for feature in part.inputs if feature.column not in (known or ())
    ]
    types = column_types(columns, inputs) | dict(known or {})
    parts = {role: part.matched(types) for role, part in parts.items()}
    return Portfolio(columns, parts, roles, types, makeup=makeup)


def match(
    columns: Columns,
    parts: dict[str, Part],
    roles: dict[str, str],
    known: Mapping[str, SourceType] | None = None,
    makeup: Makeup = PLAIN,
) -> Portfolio:
    """Pair the models with the portfolio, or raise an InputError that names every missing column."""
    book = paired(columns, parts, roles, known, makeup)
    named = {f"portfolio.{key}": name for key, name in roles.items()} | makeup.flags | makeup.numbers
    problems = [
        f"The {key.rpartition('.')[2]} column {name!r} is not in {columns.title}."
        f"{closest(name, columns.names)} Correct {key}."
        for key, name in named.items()
        if name not in columns.names
    ]
    problems += [
        f"The column {name!r} is not in {columns.title}.{closest(name, columns.names)} "
        "Correct portfolio.keep."
        for name in makeup.kept
        if name not in columns.names
    ]
    lacking = [line for part in book.parts.values() for line in part.lacking(columns.names, columns.title)]
    raise_all(problems + lacking)
    return book
