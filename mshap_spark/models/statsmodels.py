"""Read a fitted statsmodels regression: a GLM, OLS, Poisson, negative binomial or logit model."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import PandasData
from statsmodels.discrete.discrete_model import Logit, NegativeBinomial, NegativeBinomialP, Poisson
from statsmodels.genmod.families import links
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import GLS, OLS, WLS

from mshap_spark.arrays import Vector
from mshap_spark.config import PartOptions
from mshap_spark.errors import InputError, asking_the_model
from mshap_spark.models import formulas
from mshap_spark.models.blackbox import NoExactMethod, by_permutation, require_own_link
from mshap_spark.models.explainers import Explainer, LinearExplainer
from mshap_spark.models.features import SOURCE_NUMBER, Feature, features_called, positional_names
from mshap_spark.models.levels import Levels, NamedLevels, OpenLevels
from mshap_spark.models.part import ParsedModel
from mshap_spark.models.rows import Rows
from mshap_spark.models.source_types import SourceType
from mshap_spark.models.terms import MOST_IN_A_TERM

# By exact class, since a subclass such as GLMGam or a zero-inflated model adds to the linear predictor.
_FIXED_LINKS = dict.fromkeys((OLS, WLS, GLS), links.Identity) | {Logit: links.Logit}
_FIXED_LINKS |= dict.fromkeys((Poisson, NegativeBinomial, NegativeBinomialP), links.Log)
_LINKS = {"identity": "identity", "log": "log", "logit": "logit"}
_TRIED_ROWS = 200


def read(results: Any, options: PartOptions) -> ParsedModel:
    """Parse the results of `fit`. They predict with no offset and an exposure of 1, so for a year."""
    if not hasattr(results, "params"):
        raise InputError("is not fitted. Give what its fit() returns")
    model = results.model
    if type(model) not in (GLM, GEE, *_FIXED_LINKS):
        raise NoExactMethod(f"is a {type(model).__name__}, whose insides are not known")
    link = model.family.link if hasattr(model, "family") else _FIXED_LINKS[type(model)]()
    spec = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    read = _of_columns(results, options) if spec is None else _of_formula(results, spec, options)
    name = _link_name(link)
    parsed = ParsedModel(
        read.features,
        read.explainer,
        read,
        f"of a {type(model).__name__}",
        name,
        own=read.own,
        cautions=tuple(_offset_cautions(model, options)),
        is_by_name=True,
        has_gaps=read.has_gaps,
    )
    if name is None or read.obstacle:
        reason = read.obstacle or f"has the link {type(link).__name__}"
        return by_permutation(parsed, link.inverse, reason, options)
    return (
        _with_target_scale(parsed, model, options)
        if name == "identity"
        else require_own_link(parsed, options, link.inverse)
    )


def _with_target_scale(parsed: ParsedModel, model: Any, options: PartOptions) -> ParsedModel:
    """For a model of a log, `link: log` gives money. For any other, it is only the scale to split on."""
    target = str(model.endog_names)
    is_of_logs = re.match(r"(?i)(?:np\.|numpy\.)?(?:log|ln)(?!1p|10|2)", target) or _is_a_log(
        model.endog, model
    )
    if is_of_logs and options.link == "log":
        return parsed
    if is_of_logs:
        caution = f"seems to predict a log, {target}. To have its prices in money, set `link` to log"
    elif options.link == "log":
        caution = (
            f"predicts {target}, which is taken as the price itself. If that is the log of the price, "
            "fit it again with a name that starts with log, such as log_cost"
        )
    else:
        return require_own_link(parsed, options, np.asarray)
    return require_own_link(replace(parsed, cautions=(*parsed.cautions, caution)), options, np.asarray)


def _is_a_log(values: Any, model: Any) -> bool:
    """Whether some values are the log of a column of the training data, or of that over a constant."""
    frame = pd.DataFrame(getattr(model.data, "frame", None))
    frame = (
        frame.drop(frame.index[getattr(model.data, "missing_row_idx", [])])
        if frame.index.is_unique
        else frame
    )
    if np.shape(values) != (len(frame),):
        return False
    with np.errstate(all="ignore"):
        gaps = (
            np.log(column.to_numpy(np.float64)) - values
            for _, column in frame.select_dtypes("number").items()
        )
        return any(np.ptp(each) < 1e-6 for each in gaps)


def _link_name(link: Any) -> str | None:
    """Go by the exact class: probit and cloglog are subclasses of logit."""
    if type(link) is links.Power:
        return {1: "identity"}.get(link.power)
    return _LINKS.get(type(link).__name__.lower()) if type(link).__module__ == links.__name__ else None


def _offset_cautions(model: Any, options: PartOptions) -> Iterator[str]:
    has_offset, has_exposure = (np.any(getattr(model, key, None)) for key in ("offset", "exposure"))
    is_known = hasattr(model.data, "frame") and has_offset
    is_more = (
        has_exposure or options.exposure_as != "offset" or (is_known and not _is_a_log(model.offset, model))
    )
    if has_offset and is_more:
        yield (
            "was trained with an offset that may be more than log exposure, and is priced with no offset. "
            "If the offset held another model or fixed relativities, name that under `offset_model`"
        )


@dataclass(frozen=True)
class _Reading:
    """The linear predictor as we read it, and statsmodels' own prediction."""

    features: list[Feature]
    explainer: Explainer
    predict: Callable[[pd.DataFrame], Any]
    obstacle: str | None = None  # To exact values.
    has_gaps: bool = False

    def __call__(self, rows: Rows) -> Vector:
        return self.own(rows.features, rows.frame())

    def own(self, features: list[Feature], frame: pd.DataFrame) -> Vector:
        with asking_the_model():
            return np.asarray(self.predict(frame), np.float64)


def _of_columns(results: Any, options: PartOptions) -> _Reading:
    """Read a model of a design matrix. We supply its column of ones, unless `features` lists that too."""
    data, slopes = results.model.data, np.asarray(results.params, np.float64)
    if isinstance(results.model, NegativeBinomial | NegativeBinomialP):
        slopes = slopes[: len(slopes) - results.model.k_extra]  # The dispersion comes last.
    names = list(map(str, results.model.exog_names[: len(slopes)]))
    is_listed = isinstance(options.features, list) and len(options.features) == len(names)
    is_read = np.array([is_listed or not _is_ones(data, j, name) for j, name in enumerate(names)])
    names = [name for name, keep in zip(names, is_read, strict=True) if keep]
    names = names if isinstance(data, PandasData) else positional_names(len(names))

    def predict(frame: pd.DataFrame) -> Any:
        design = np.ones((len(frame), len(is_read)))
        design[:, is_read] = frame[names]
        return results.predict(design)

    explainer = LinearExplainer(float(slopes[~is_read].sum()), slopes[is_read])
    return _Reading(features_called(names, takes_missing=False), explainer, predict)


def _is_ones(data: Any, j: int, name: str) -> bool:
    """After `remove_data`, only its name tells."""
    return name in ("const", "Intercept") if data.exog is None else bool((data.exog[:, j] == 1).all())


def _of_formula(results: Any, spec: Any, options: PartOptions) -> _Reading:
    training = pd.DataFrame(results.model.data.frame)
    products = formulas.products_of(spec, training)
    factors = list(dict.fromkeys(factor for each in products for factor in each.factors))
    if outside := [factor.code for factor in factors if not factor.columns]:
        raise InputError(f"has {outside[0]} in its formula, which is no column of its data. Make it a column")
    names = list(dict.fromkeys(name for factor in factors for name in factor.columns))
    if not names:
        raise InputError("has no features, so there is nothing to explain")
    complete = training[names].dropna()
    sample = complete.sample(min(len(complete), _TRIED_ROWS), random_state=0)
    for factor in factors:
        _require_row_by_row(factor, sample)
    features = [
        _feature(training[name], [each for each in factors if name in each.columns], sample, options)
        for name in names
    ]
    obstacles = [
        f"has {each.code} in its formula, which mixes columns" for each in factors if each.columns[1:]
    ]
    if any(len({factor.columns for factor in each.factors}) > MOST_IN_A_TERM for each in products):
        obstacles.append(f"has an interaction of over {MOST_IN_A_TERM} features")
    explainer = formulas.explainer_of(products, np.asarray(results.params, np.float64), features)
    has_gaps = any(each.levels is None and each.code not in names for each in factors)
    return _Reading(features, explainer, results.predict, next(iter(obstacles), None), has_gaps)


def _require_row_by_row(factor: formulas.Factor, sample: pd.DataFrame) -> None:
    """Refuse such as I(age - age.mean()), which is worked out afresh for each frame."""
    rows = sample[list(factor.columns)].drop_duplicates().sort_values(list(factor.columns), key=_sortable)
    try:
        together, halves = factor(rows), (rows[: len(rows) // 2], rows[len(rows) // 2 :])
        apart = np.concatenate([factor(half) for half in halves if len(half)])
        is_alike = np.allclose(apart, together, rtol=1e-9, equal_nan=True)
    except InputError:
        is_alike = False
    if not is_alike:
        raise InputError(
            f"has {factor.code} in its formula, so a policy's price depends on the policies priced with it. "
            "Write out the mean, the edges or the levels that it takes from the data, and fit it again"
        )


def _sortable(column: pd.Series) -> pd.Series:
    return column.astype(str) if column.dtype == object else column


def _feature(
    trained: pd.Series, factors: list[formulas.Factor], sample: pd.DataFrame, options: PartOptions
) -> Feature:
    name, source = str(trained.name), SourceType.of(trained)
    listed = next((each.levels for each in factors if each.levels is not None), None)
    if isinstance(options.levels.get(name), dict):  # It was trained on codes, and the user names them.
        return Feature(name, name, takes_missing=False)
    if listed is not None:
        is_category = source.holds_levels and source.dtype != "object" and listed == source.values
        dtype = {"category": None}.get(source.dtype, source.dtype) if is_category else "object"
        return Feature(name, name, NamedLevels(listed), takes_missing=False, dtype=dtype)
    takes_missing = all(_takes_null(each, sample, name) for each in factors)
    if source.holds_levels:
        seen = Levels(source.values or tuple(sorted(trained.dropna().unique())))
        dtype = {"category": None}.get(source.dtype, source.dtype)
        return Feature(name, name, OpenLevels(seen), takes_missing=takes_missing, dtype=dtype)
    # A float32 column's 0.7 is below 0.7, so the formula gets a number in the portfolio's own type.
    dtype = SOURCE_NUMBER if trained.dtype.kind in "iuf" else source.dtype
    return Feature(name, name, takes_missing=takes_missing, dtype=dtype)


def _takes_null(factor: formulas.Factor, sample: pd.DataFrame, name: str) -> bool:
    rows = sample[list(factor.columns)][:2]
    try:
        return bool(
            np.isfinite(factor(rows.assign(**{name: rows[name].mask(np.arange(len(rows)) == 0)}))).all()
        )
    except InputError:
        return False
