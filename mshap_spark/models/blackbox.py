"""Explain a black box: any model with no exact method. Uses shap's permutation explainer."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.config import PartOptions
from mshap_spark.errors import InputError
from mshap_spark.links import LINKS
from mshap_spark.models.errors import NeedsFeatures
from mshap_spark.models.estimators import FramePredictor, Predictor, are_binary, claim_counts, features_of
from mshap_spark.models.explainers import Explainer
from mshap_spark.models.features import SOURCE_TYPE, Feature, are_positional, features_called
from mshap_spark.models.part import ParsedModel, Signature
from mshap_spark.models.rows import Rows, read_rows
from mshap_spark.models.shipping import Shipped, unzipped

BACKGROUND_ROWS = 100
PERMUTATIONS = 4  # Each runs forwards and backwards, which is exact up to pairwise interactions.

_MOST_CELLS = 4_000_000  # shap holds all the masked rows of one permutation in memory.

Inverse = Callable[[Vector], Vector]  # From margins to prices.


@dataclass
class NoExactMethod(Exception):
    """Raised by a reader when only permutation can explain the model. Carries what the reader did learn."""

    reason: str
    features: list[Feature] | None = None
    predictor: FramePredictor | None = None
    final_model: ParsedModel | None = None  # The model that predicts last. It decides the link.


@dataclass(frozen=True)
class Pyfunc:
    """An MLflow pyfunc model zipped with its files, so that a worker needs no registry."""

    files: Shipped

    @classmethod
    def of(cls, archive: bytes) -> "Pyfunc":
        model = cls(Shipped(archive, _unpack))
        model.files.get()  # Fail here, on the driver, if it cannot be loaded.
        return model

    def predict(self, data: Any) -> Any:
        return self.files.get().predict(data)


def _unpack(archive: bytes) -> Any:
    return import_module("mlflow.pyfunc").load_model(str(unzipped(archive)))


def read(
    model: Any,
    options: PartOptions,
    signature: Signature,
    fallback: NoExactMethod,
    columns: Sequence[str] = (),
) -> ParsedModel:
    """Parse a black box.

    An unknown model's output is taken as the price. `link` only chooses the scale that it is split on.
    """
    import_module("shap")
    counts = claim_counts(model.classes_) if len(getattr(model, "classes_", ())) else None
    if counts is not None and not hasattr(model, "predict_proba"):
        raise InputError("is a classifier that gives no probabilities, so it has no expected count")
    features = fallback.features or _features(model, options, signature, columns)
    by_name = not are_positional(feature.name for feature in features)
    predictor = fallback.predictor or Predictor(model, by_name)
    final_model = fallback.final_model

    def predict(rows: Rows) -> Vector:
        return predictor.from_frame(rows.frame())

    if final_model is None:
        link = options.link or "identity"
        explainer = PermutationExplainer(predictor, link, fallback.reason)
        return ParsedModel(features, explainer, predict, "unknown", link, is_chance=are_binary(counts))
    # As for any model, if the user names a different link, the model's output is the margin.
    is_margin = final_model.predicts_margin or options.link not in (None, final_model.link)
    scale = "identity" if is_margin else str(final_model.link)
    explainer = PermutationExplainer(predictor, scale, fallback.reason)
    return replace(final_model, features=features, explainer=explainer, predict=predict)


def require_own_link(parsed: ParsedModel, options: PartOptions, inverse: Inverse) -> ParsedModel:
    """Return the parsed model, unless the user's `link` asks for its price to be split on another scale."""
    if options.link in (None, parsed.link):
        return parsed
    return by_permutation(
        parsed, inverse, f"has the link {parsed.link}, where `link` is {options.link}", options
    )


def by_permutation(parsed: ParsedModel, inverse: Inverse, reason: str, options: PartOptions) -> ParsedModel:
    """Explain a model whose margin we can work out but not split. Its library stays on the driver."""
    import_module("shap")
    link = options.link or parsed.link or "identity"
    explainer = PermutationExplainer(_Prices(parsed.features, parsed.explainer, inverse), link, reason)
    return replace(parsed, explainer=explainer, link=link)


@dataclass(frozen=True)
class _Prices:
    features: list[Feature]
    margins: Explainer
    inverse: Inverse

    def from_frame(self, frame: pd.DataFrame) -> Vector:
        return self.inverse(self.margins.predict_margins(read_rows(frame, self.features)))


def _features(
    model: Any, options: PartOptions, signature: Signature, columns: Sequence[str]
) -> list[Feature]:
    if hasattr(model, "n_features_in_"):
        return features_of(model, dtype=SOURCE_TYPE)
    listed = options.features if isinstance(options.features, list) else columns
    if not (signature or listed):
        raise NeedsFeatures("has no signature that names its columns. List them under `features`")
    return features_called(signature or listed, dtype=SOURCE_TYPE)


@dataclass(frozen=True)
class PermutationExplainer(Explainer):
    """Estimates interventional SHAP values by permutation. The estimates still add up exactly."""

    predictor: FramePredictor
    link: str
    reason: str
    background: pd.DataFrame | None = None
    mean_margin: float = np.nan
    background_size: int = BACKGROUND_ROWS

    @property
    def base_value(self) -> float:
        self._require_background()
        return self.mean_margin

    def predict_margins(self, rows: Rows) -> Vector:
        return self._margins(rows.frame())

    def interventional(self, size: int, players: Array) -> Explainer:
        most = max(_MOST_CELLS // (len(players) * (2 * len(players) + 1)), BACKGROUND_ROWS)
        return replace(self, background_size=min(size, most), background=None)

    @property
    def background_rows(self) -> int:
        return self.background_size if self.background is None else 0

    def with_background(self, rows: Rows) -> Explainer:
        """Store the background. Predict on a separate frame, since the user's code may modify its input."""
        return replace(self, background=rows.frame(), mean_margin=float(self.predict_margins(rows).mean()))

    @property
    def slow_because(self) -> str:
        return f"{self.reason}, so its values are estimated by permutation"

    def shap_values(self, rows: Rows) -> Matrix:
        background, frame = self._require_background(), rows.frame()
        pool = pd.DataFrame({name: _concatenated(background[name], frame[name]) for name in frame})
        # shap gets row positions, not values: it cannot handle levels, and treats close numbers as equal.
        positions = np.repeat(np.arange(len(background), dtype=np.float64)[:, None], frame.shape[1], axis=1)
        state = np.random.get_state()  # shap draws from NumPy's global generator.
        try:
            return np.array([self._explain(pool, positions, len(background) + i) for i in range(len(frame))])
        finally:
            np.random.set_state(state)

    def _explain(self, pool: pd.DataFrame, positions: Matrix, row: int) -> Vector:
        import shap

        def margins(mixed: Matrix) -> Vector:
            picks = np.where(mixed < 0, row, mixed).astype(np.int64)
            columns = {name: pool[name].array.take(picks[:, j]) for j, name in enumerate(pool)}
            return self._margins(pd.DataFrame(columns).astype(pool.dtypes))

        steps = 2 * pool.shape[1] + 1
        masker = shap.maskers.Independent(positions, max_samples=len(positions))
        explainer = shap.PermutationExplainer(margins, masker, seed=_seed(pool.iloc[row]))
        policy = np.full((1, pool.shape[1]), -1.0)
        return explainer(policy, max_evals=PERMUTATIONS * steps, batch_size=steps, silent=True).values[0]

    def _margins(self, frame: pd.DataFrame) -> Vector:
        with np.errstate(all="ignore"):  # What a link cannot take becomes NaN, which fails the gate.
            return LINKS[self.link].to_margin(self.predictor.from_frame(frame))

    def _require_background(self) -> pd.DataFrame:
        if self.background is None:
            raise InputError(
                f"The model {self.reason}, so it needs typical policies to compare with. "
                "Give load_part a `background`."
            )
        return self.background


def _concatenated(first: pd.Series, second: pd.Series) -> pd.Series:
    """Concatenate two columns. Categories stay categories, even if their level lists differ."""
    if isinstance(first.dtype, pd.CategoricalDtype) and isinstance(second.dtype, pd.CategoricalDtype):
        levels = first.cat.categories.union(second.cat.categories, sort=False)
        first, second = (each.cat.set_categories(levels) for each in (first, second))
    return pd.concat([first, second], ignore_index=True)


def _seed(policy: pd.Series) -> int:
    """Derive a seed from the policy's values, so that its result does not depend on its batch."""
    texts = [
        "" if pd.isna(value) else repr(float(value)) if isinstance(value, Real | np.bool_) else str(value)
        for value in policy
    ]
    return zlib.crc32("\0".join(texts).encode())
