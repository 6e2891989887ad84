"""`Part`: a frequency, severity or premium model, with the same interface whichever library trained it."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.errors import InputError, closest, raise_all
from mshap_spark.links import LINKS
from mshap_spark.models.columns import Arrays
from mshap_spark.models.errors import NoPrice
from mshap_spark.models.explainers import Explainer
from mshap_spark.models.features import SOURCE_TYPE, Feature, are_positional
from mshap_spark.models.renaming import underscored
from mshap_spark.models.rows import Rows, read_rows
from mshap_spark.models.source_types import SourceType, typed
from mshap_spark.models.type_search import AmbiguousType, TypeSearch
from mshap_spark.models.user_predict import TOLERANCE, OwnPrediction, as_prices, gaps
from mshap_spark.parts import config_key

Signature = dict[str, str]  # An MLflow model's input columns, in order, with their NumPy dtypes.


@dataclass(frozen=True)
class ParsedModel:
    """What a library's reader returns: a model's features, explainer, prediction and link."""

    features: list[Feature]
    explainer: Explainer
    predict: Callable[[Rows], Vector]  # The library's own prediction, for a year.
    objective: str
    link: str | None  # None when the objective is not known here.
    predicts_margin: bool = False  # If so, `predict` returns link-scale values.
    link_is_certain: bool = False  # If not, an identity link may hide a model of the log, say.
    is_chance: bool = False  # It is a classifier of no claim against a claim.
    # The model's own prediction, if it has no plain `predict`. It gets the features and the user's frame.
    own: Callable[[list[Feature], pd.DataFrame], Vector] | None = None
    cautions: tuple[str, ...] = ()  # Warnings, each to follow the model's title.
    doubts: Callable[[Rows], Iterable[str]] | None = None  # The same, from a sample of the policies.
    is_by_name: bool = False  # It finds its columns by name, so a list of them may be in any order.
    has_gaps: bool = False  # Some numbers may have no price, such as an age below its lowest band.
    # If it is made of several models, makes their parts from its own features.
    members: "Callable[[list[Feature]], list[Part]] | None" = None


@dataclass(frozen=True)
class Decomposition:
    """Link-scale main effects and interactions for some policies. They sum to each policy's margin."""

    intercept: float
    main: pd.DataFrame  # A column for each feature.
    pairs: pd.DataFrame  # A column for each pair of features that share a path in a tree.
    remainder: pd.Series  # All interactions of three features or more.


@dataclass(frozen=True)
class Part:
    """A frequency, severity or premium model, ready to explain.

    The stable interface is `features`, `link`, `base_value`, `predict`, `shap_values` and `decompose`.
    """

    link: str
    parsed: ParsedModel = field(repr=False)
    title: str = "The model"
    role: str = field(default="", repr=False)  # See `parts.py`. Empty unless it came from a config.
    has_background: bool = field(default=False, repr=False)
    own: OwnPrediction | None = field(default=None, repr=False)
    lookups: Mapping[str, str] = field(default_factory=dict, repr=False)  # Where a feature store finds each.
    is_overridden: bool = field(default=False, repr=False)  # If so, every row is checked against `own`.
    cautions: tuple[str, ...] = field(default=(), repr=False)  # Warnings about the user's options.

    @property
    def features(self) -> list[str]:
        """The columns that the model reads, in the order of `shap_values`."""
        return [feature.column for feature in self.inputs]

    @property
    def base_value(self) -> float:
        """The link-scale value that contributions start from. It is not the portfolio's mean."""
        return self.explainer.base_value

    def predict(self, frame: pd.DataFrame) -> Vector:
        """Return the library's own (n,) predictions, on the response scale, for a year of exposure."""
        rows = self._ready_for(frame).rows(frame)
        return self.predict_rows(rows) if len(rows) else np.zeros(0)

    def predict_rows(self, rows: Rows) -> Vector:
        with self.naming_gaps():
            predicted = np.asarray(self.parsed.predict(rows), np.float64).reshape(len(rows))
        prices = LINKS[self.link].to_response(predicted) if self.parsed.predicts_margin else predicted
        self._check_against_own(rows, lambda: LINKS[self.link].to_margin(prices))
        return prices

    def shap_values(self, frame: pd.DataFrame) -> Matrix:
        """Return (n, p) link-scale SHAP values. A row plus `base_value` sums to its link-scale prediction."""
        rows = self._ready_for(frame).rows(frame)
        if not len(rows):
            return np.zeros((0, len(self.inputs)))
        with self.naming_gaps():
            values = self.explainer.shap_values(rows)
        self._check_against_own(rows, lambda: self.base_value + values.sum(axis=1))
        return values

    @contextmanager
    def naming_gaps(self) -> Iterator[None]:
        """Say which model it is that has no price for a value."""
        try:
            yield
        except NoPrice as error:
            raise InputError(self.title + str(error).removeprefix("The model")) from None

    def own_prediction(self, frame: pd.DataFrame) -> Vector:
        """Call the user's own model on a frame that has the model's names. No value is converted."""
        if self.parsed.own:
            return self.parsed.own(self.inputs, frame)
        assert self.own is not None
        return self.own.from_frame(frame)

    @property
    def members(self) -> list["Part"]:
        """The single models that make up this part. Most parts are their own only one."""
        if self.parsed.members is None:
            return [self]
        return [
            replace(each, title=f"{self.title}, in {each.title},")
            for each in self.parsed.members(self.inputs)
        ]

    def differs_from_own(self, rows: Rows, margins: Vector) -> bool:
        prices = as_prices(self.link, margins, self.own_prediction(rows.frame()))
        return not (gaps(self.link, margins, prices) <= TOLERANCE).all()

    def _check_against_own(self, rows: Rows, margins: Callable[[], Vector]) -> None:
        if self.is_overridden and self.differs_from_own(rows, margins()):
            raise InputError(
                f"{self.title} has a predict of its own, which prices some policies otherwise than its "
                "trees. Log it as an MLflow pyfunc, so that it is explained as a whole."
            )

    def decompose(self, frame: pd.DataFrame) -> Decomposition:
        """Return each policy's components under marginal identification, against the part's background."""
        if not self.explainer.has_components:
            raise InputError(self.without_components)
        if not self.has_background:
            raise InputError(
                "Components are measured against typical policies. Give load_part a `background`."
            )
        rows, names = self.rows(frame), np.array(self.features, object)
        if not len(rows):
            raise InputError("The frame has no rows to decompose.")
        found = self.explainer.components(rows)
        index = frame.index if isinstance(frame, pd.DataFrame) else None
        pairs = pd.MultiIndex.from_arrays(names[found.pairs].T, names=["feature", "other_feature"])
        return Decomposition(
            found.intercept,
            pd.DataFrame(found.main.T, index, self.features),
            pd.DataFrame(found.interactions.T, index, pairs),
            pd.Series(found.remainder, index, name="remainder"),
        )

    @property
    def without_components(self) -> str:
        if cause := self.explainer.slow_because:
            return f"{self.title} has no exact components: it {cause}."
        return (
            f"{self.title} has no exact components: only a GLM or a sum of trees has. "
            "That rules out a softmax over claim counts, CatBoost's categorical statistics, "
            "and a mean of predictions under a log link."
        )

    @property
    def is_chance(self) -> bool:
        """Whether it predicts the chance of any claim, rather than the number of claims."""
        return self.link == "logit" or self.parsed.is_chance

    @property
    def inputs(self) -> list[Feature]:
        return self.parsed.features

    def with_inputs(self, inputs: list[Feature]) -> "Part":
        return replace(self, parsed=replace(self.parsed, features=inputs))

    def named_as(self, columns: Collection[str]) -> "Part":
        """Return a copy that reads these columns' spellings, where the library changed their names."""
        return self.with_inputs([_with_source_spelling(feature, columns) for feature in self.inputs])

    def matched(self, types: Mapping[str, Any]) -> "Part":
        """Fill in the types that the model does not record. `types` has a SourceType or dtype by column."""
        found = {
            name: each if isinstance(each, SourceType) else SourceType(str(each))
            for name, each in types.items()
        }
        return self.with_inputs([typed(f, found[f.column]) if f.column in found else f for f in self.inputs])

    def doubts(self, frame: pd.DataFrame | None) -> Iterator[str]:
        """Yield a warning for each assumption about training that affects these policies' prices."""
        found: list[str] = []
        if frame is not None:
            found = list(TypeSearch(self.parsed.predict, self._as_frame(frame)).doubts(self.inputs))
            for each in self.members:
                found += each.parsed.doubts(each.rows(frame)) if each.parsed.doubts else ()
        return (f"{self.title} {doubt}." for doubt in (*self.cautions, *found))

    def _ready_for(self, frame: Any) -> "Part":
        is_open = not self.has_background and any(feature.dtype == SOURCE_TYPE for feature in self.inputs)
        return self._with_types_fixed(frame) if is_open and len(self._as_frame(frame)) else self

    def _with_types_fixed(self, frame: Any) -> "Part":
        """Decide, by trying them on this frame, which column types the user's code gets."""
        frame = self._as_frame(frame)
        part = self._matched_to(frame)
        if self.parsed.predict is cannot_predict:  # A worker's copy keeps the portfolio's types.
            return part
        try:
            return part.with_inputs(TypeSearch(self.parsed.predict, frame).find_types(part.inputs))
        except AmbiguousType as error:
            raise InputError(f"{self.title} {error}.") from None

    @property
    def explainer(self) -> Explainer:
        return self.parsed.explainer

    def interventional(self, size: int | None, key: str = "background") -> "Part":
        """Return a copy that needs a background of this size. If `size` is None, return the part as it is."""
        if size is None:
            return self
        if self.has_background:
            raise InputError(f"{self.title} has a background from load_part. Leave one of the two out.")
        try:
            explainer = self.explainer.interventional(size, np.arange(len(self.inputs)))
        except InputError as error:
            raise InputError(f"{self.title} {error}. Leave `{key}` out.") from None
        return replace(self, parsed=replace(self.parsed, explainer=explainer))

    def with_background(self, frame: pd.DataFrame) -> "Part":
        """Return a copy whose values are measured against these policies."""
        types_in_doubt = any(f.dtype == SOURCE_TYPE or f.basis != "model" for f in self.inputs)
        part = self._with_types_fixed(frame) if types_in_doubt else self
        with self.naming_gaps():
            explainer = self.explainer.with_background(part.rows(frame))
        return replace(part, parsed=replace(part.parsed, explainer=explainer), has_background=True)

    def settled(self, values: Mapping[str, Sequence[Any]]) -> "Part":
        """Fix every categorical feature's levels, given each column's distinct values in the whole book."""
        return self.with_inputs([feature.settled(values.get(feature.column, ())) for feature in self.inputs])

    def for_workers(self) -> "Part":
        """Return a copy without the library's model, which `shap_values` does not need."""
        parsed = replace(self.parsed, predict=cannot_predict, own=None, doubts=None, members=None)
        return replace(self, parsed=parsed, own=self.own if self.is_overridden else None)

    @property
    def worker_bytes(self) -> int:
        """The memory that a worker needs: the pickled explainer plus its working space. Copies no arrays."""
        import cloudpickle

        arrays: list[Any] = []
        rest = cloudpickle.dumps(self.explainer, protocol=5, buffer_callback=arrays.append)
        return len(rest) + sum(array.raw().nbytes for array in arrays) + self.explainer.working_bytes

    def lacking(self, columns: Collection[str], source: str) -> list[str]:
        """Return an error message for each column that the model needs and the source lacks."""
        key = f"{config_key(self.role)}.features" if self.role else "`features`"
        absent = [f for f in self.inputs if f.column not in columns and not f.is_exposure]
        if absent and are_positional(self.features):
            return [
                f"{self.title} has no feature names. List its {len(self.inputs)} columns, in order, "
                f"under {key}."
            ]
        return [
            f"{self.title} needs the column {f.column!r}, which {source} lacks."
            f"{closest(f.column, set(columns) - set(self.features))} "
            f"{self.lookups.get(f.name, self.lookups.get(f.column, 'Rename it'))}, or map it under {key}."
            for f in absent
        ]

    def rows(self, frame: Any) -> Rows:
        if isinstance(frame, Arrays):  # They are for a part that has been matched to its portfolio.
            return read_rows(frame, self.inputs)
        frame = self._as_frame(frame)
        return read_rows(frame, self._matched_to(frame).inputs)

    def _as_frame(self, frame: Any) -> pd.DataFrame:
        if isinstance(frame, Arrays):
            return frame.frame()
        if not isinstance(frame, pd.DataFrame):
            if np.ndim(frame) != 2 or np.shape(frame)[1] != len(self.inputs):
                raise InputError(f"Pass a pandas DataFrame, or an array with the columns {self.features}.")
            frame = pd.DataFrame(frame, columns=self.features).infer_objects()
        return frame.set_axis([str(column) for column in frame.columns], axis=1)

    def _matched_to(self, frame: pd.DataFrame) -> "Part":
        part = self.named_as(frame.columns)
        raise_all(part.lacking(frame.columns, "the frame"))
        if repeated := set(frame.columns[frame.columns.duplicated()]) & set(part.features):
            raise InputError(f"The frame has two columns named {min(repeated)!r}. Drop one.")
        waiting = [f.column for f in part.inputs if f.awaits_source and f.column in frame]
        return part.matched({name: SourceType.of(frame[name]) for name in waiting})


def _with_source_spelling(feature: Feature, columns: Collection[str]) -> Feature:
    if feature.is_underscored and feature.column not in columns:
        spellings = [name for name in columns if underscored(name) == feature.column]
        return replace(feature, column=spellings[0]) if len(spellings) == 1 else feature
    return feature


def cannot_predict(rows: Rows) -> Vector:
    raise RuntimeError("A worker's copy of a part cannot predict.")


def any_slow(parts: Iterable[Part]) -> bool:
    return any(part.explainer.slow_because for part in parts)
