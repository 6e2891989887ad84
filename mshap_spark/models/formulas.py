"""Turn a fitted formula, of patsy or formulaic, into terms that `terms.py` can explain exactly.

A formula's term is a product of factors, such as `C(area)` or `bs(age, df=4)`. Each factor is worked out by
the formula's own library, on the distinct values of the one column that it reads.
"""

import ast
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from mshap_spark.arrays import Array, Matrix, Vector
from mshap_spark.errors import InputError, asking_the_model
from mshap_spark.models.axes import LevelAxis, no_price
from mshap_spark.models.features import Feature
from mshap_spark.models.levels import Levels
from mshap_spark.models.rows import Rows
from mshap_spark.models.terms import Axis, Term, TermsExplainer


@dataclass(frozen=True, eq=False)
class Factor:
    code: str
    columns: tuple[str, ...]
    levels: tuple[Any, ...] | None  # If it only names a column of levels, as `C(area)` does.
    width: int
    evaluate: Callable[[pd.DataFrame], Matrix]  # NaN where it has no value.

    def __call__(self, frame: pd.DataFrame) -> Matrix:
        with asking_the_model(), np.errstate(all="ignore"):
            return np.asarray(self.evaluate(frame), np.float64).reshape(len(frame), self.width)


class Product(NamedTuple):
    """Some columns of the design matrix. In their order, the first factor changes fastest."""

    factors: tuple[Factor, ...]
    scale: float = 1.0


def products_of(spec: Any, training: pd.DataFrame) -> list[Product]:
    """List a design's products, in the order of its columns."""
    return list((_of_patsy if hasattr(spec, "factor_infos") else _of_formulaic)(spec, training))


def explainer_of(
    products: Sequence[Product], coefficients: Vector, features: list[Feature]
) -> TermsExplainer:
    """Build the explainer. If a factor reads several columns, it can only predict."""
    names, terms, intercept, done = [feature.name for feature in features], [], 0.0, 0

    @cache
    def axis(factor: Factor) -> Axis:
        read = [names.index(name) for name in factor.columns]
        levels = features[read[0]].levels if len(read) == 1 else None
        return LevelAxis(read[0], levels) if isinstance(levels, Levels) else _FactorAxis(read, factor)

    for factors, scale in products:
        shape = [factor.width for factor in factors]
        table = scale * coefficients[done : (done := done + int(np.prod(shape)))].reshape(shape, order="F")
        for k, factor in enumerate(factors):
            if isinstance(own := axis(factor), LevelAxis):  # Its place is a level, not a column of contrasts.
                contrasts = factor(
                    pd.DataFrame({factor.columns[0]: pd.Series(own.levels.names, dtype=object)})
                )
                table = np.moveaxis(np.tensordot(contrasts, table, (1, k)), 0, k)
        if not factors:
            intercept += float(table)
        elif table.size:
            terms.append(Term(tuple(map(axis, factors)), table))
    return TermsExplainer(intercept, terms)


@dataclass(frozen=True, eq=False)
class _FactorAxis:
    features: list[int]
    factor: Factor

    @property
    def feature(self) -> int:
        return self.features[0]

    def __call__(self, rows: Rows) -> Array:
        features, columns = (
            [rows.features[j] for j in self.features],
            [rows.columns[j] for j in self.features],
        )
        if self.factor.code == features[0].name and not (features[0].levels or features[0].takes_missing):
            return columns[0][:, None]
        positions: Any = slice(None)
        if len(columns) == 1:
            positions, columns[0] = pd.factorize(columns[0], use_na_sentinel=False)
        frame = Rows(features, columns).frame()
        try:
            weights = self.factor(frame)
        except InputError:  # Such as bs(), beyond its outer knots.
            self._refuse(features[0].column, self._first_refused(frame))
        if (lacking := ~np.isfinite(weights).all(axis=1)).any():
            self._refuse(features[0].column, frame[lacking])
        return weights[positions]

    def _refuse(self, column: str, rows: pd.DataFrame) -> NoReturn:
        values = [None if pd.isna(each) else each for each in rows.iloc[:, 0].unique()]
        way_out = f"Its formula has {self.factor.code}, which has no value there. Recode those policies."
        raise no_price(column, values, way_out)

    def _first_refused(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Find the row by halving."""
        while len(frame) > 1:
            try:
                self.factor(frame[: len(frame) // 2])
                frame = frame[len(frame) // 2 :]
            except InputError:
                frame = frame[: len(frame) // 2]
        return frame


def _is_bare(code: str, column: str) -> bool:
    """Whether a factor is the column itself, perhaps quoted or inside C()."""
    name = rf"""(?:{re.escape(column)}|`{re.escape(column)}`|Q\(['"]{re.escape(column)}['"]\))"""
    return re.fullmatch(rf"{name}|C\(\s*{name}\s*(,.*)?\)", code, re.DOTALL) is not None


def _names_in(code: str) -> Iterator[str]:
    """Yield the names that some Python reads, and those that it quotes with Q()."""
    for node in ast.walk(ast.parse(code.strip(), mode="eval")):
        if isinstance(node, ast.Name):
            yield node.id
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "Q":
            yield from (str(each.value) for each in node.args if isinstance(each, ast.Constant))


def _of_patsy(design: Any, training: pd.DataFrame) -> Iterator[Product]:
    made: dict[Any, Factor] = {}
    for subterm in (each for subterms in design.term_codings.values() for each in subterms):
        factors = []
        for factor in subterm.factors:
            contrasts = getattr(subterm.contrast_matrices.get(factor), "matrix", None)
            key = factor, getattr(contrasts, "shape", None)
            if key not in made:
                made[key] = _patsy_factor(design.factor_infos[factor], contrasts, training.columns)
            factors.append(made[key])
        yield Product(tuple(factors))


def _patsy_factor(info: Any, contrasts: Matrix | None, columns: Collection[str]) -> Factor:
    code, state = info.factor.code, info.state
    names = list(dict.fromkeys(_names_in(state["eval_code"])))
    read = tuple(name for name in names if name in columns)
    scope = state["eval_env"].namespace
    evaluate = _PatsyCode(
        state["eval_code"],
        {name: scope[name] for name in names if name not in read and name in scope},
        {name: (type(each), vars(each)) for name, each in state["transforms"].items()},
        info.categories,
        contrasts,
    )
    levels = info.categories if len(read) == 1 and _is_bare(code, read[0]) else None
    return Factor(code, read, levels, info.num_columns if contrasts is None else contrasts.shape[1], evaluate)


@dataclass(frozen=True)
class _PatsyCode:
    """A patsy factor that can be pickled. statsmodels would send a worker all its training data instead."""

    code: str
    scope: dict[str, Any]
    transforms: dict[str, tuple[type, dict[str, Any]]]  # What `bs` or `center` learnt in training.
    categories: tuple[Any, ...] | None
    contrasts: Matrix | None

    def __call__(self, frame: pd.DataFrame) -> Matrix:
        patsy, scope = import_module("patsy"), self.scope | dict(frame.items())
        for name, (kind, state) in self.transforms.items():
            scope[name] = object.__new__(kind)
            vars(scope[name]).update(state)
        value = patsy.EvalEnvironment([scope]).eval(self.code)
        if self.contrasts is None:
            return value
        codes = np.asarray(patsy.categorical.categorical_to_int(value, self.categories, patsy.NAAction()))
        return np.where(codes[:, None] < 0, np.nan, self.contrasts[codes])


def _of_formulaic(spec: Any, training: pd.DataFrame) -> Iterator[Product]:
    made: dict[Any, Factor] = {}
    for scoped in (each for term in spec.structure for each in term.scoped_terms):
        keys = [(each.factor.factor, each.reduced) for each in scoped.factors]
        made |= {key: _formulaic_factor(spec, *key, training) for key in keys if key not in made}
        yield Product(tuple(made[key] for key in keys), scoped.scale)


def _formulaic_factor(spec: Any, factor: Any, is_reduced: bool, training: pd.DataFrame) -> Factor:
    """Make a design of the factor alone. After an intercept, it drops its base level, as in the whole."""
    formulaic, types = import_module("formulaic"), import_module("formulaic.parser.types")
    factors = [types.Factor("1", eval_method="literal"), factor][0 if is_reduced else 1 :]
    alone = formulaic.ModelSpec(
        formulaic.formula.SimpleFormula([types.Term([each]) for each in factors]),
        ensure_full_rank=is_reduced,
        output="pandas",
        transform_state=spec.transform_state,
        encoder_state=spec.encoder_state,
    )
    names = {str(name) for each in spec.factor_variables[factor] for name in (each, each.partition(".")[0])}
    read, code = tuple(name for name in training if name in names), str(factor.expr)
    evaluate = partial(_formulaic_matrix, alone, is_reduced)
    categories = spec.encoder_state.get(code, (None, {}))[1].get("categories")
    is_bare = categories is not None and len(read) == 1 and _is_bare(code, read[0])
    width = evaluate(training[list(read)].dropna()[:1]).shape[1] if read else 0
    return Factor(code, read, tuple(categories) if is_bare else None, width, evaluate)


def _formulaic_matrix(spec: Any, has_intercept: bool, frame: pd.DataFrame) -> Matrix:
    frame = frame.reset_index(drop=True)
    return spec.get_model_matrix(frame).reindex(frame.index).to_numpy()[:, int(has_intercept) :]
