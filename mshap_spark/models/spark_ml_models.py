"""Read the last stage of a Spark ML pipeline: trees, a linear model or `xgboost.spark`."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csc_array, csr_array
from scipy.special import ndtr

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.config import PartOptions
from mshap_spark.models.blackbox import Inverse, NoExactMethod
from mshap_spark.models.estimators import are_binary, parse_classifier
from mshap_spark.models.explainers import Explainer, LinearExplainer, TreeExplainer
from mshap_spark.models.features import Feature, features_called, positional_names
from mshap_spark.models.part import ParsedModel, cannot_predict
from mshap_spark.models.spark_ml_files import Stage, as_array
from mshap_spark.trees.forest import Tree, build_forest

_FAMILY_LINKS = {"gaussian": "identity", "binomial": "logit", "poisson": "log", "gamma": "inverse"}
_POWER_LINKS = {0: "log", 1: "identity"}


class LastStage(NamedTuple):
    parsed: ParsedModel  # Its features are the places in its vector.
    takes_missing: bool
    inverse: Inverse | None = None  # For a GLM whose link we cannot split on.


def read_last(stage: Stage, counts: Callable[[int], Vector]) -> LastStage:
    """`counts` gives the number of claims that each of so many classes stands for."""
    if stage.kind.startswith("SparkXGB"):
        return LastStage(_xgboost(stage, counts), takes_missing=True)
    if stage.kind.startswith(("DecisionTree", "RandomForest", "GBT")):
        return LastStage(_trees(stage, counts), takes_missing=True)
    if stage.kind == "LogisticRegressionModel":
        return LastStage(_logistic(stage, counts), takes_missing=False)
    if stage.kind not in ("GeneralizedLinearRegressionModel", "LinearRegressionModel"):
        raise NoExactMethod(f"ends in a {stage.kind}, whose insides are not known")
    slopes, (link, inverse) = as_array(stage.data["coefficients"]), _link(stage)
    explainer = LinearExplainer(stage.data["intercept"], slopes)
    parsed = ParsedModel(_places(len(slopes)), explainer, cannot_predict, link, None if inverse else link)
    return LastStage(parsed, False, inverse)


def _places(count: int) -> list[Feature]:
    return features_called(positional_names(count))


def _link(stage: Stage) -> tuple[str, Inverse | None]:
    params = stage.params
    family = params.get("family", "gaussian").lower()
    if family == "tweedie":
        power = params.get("linkPower", 1 - params["variancePower"])
        if power in _POWER_LINKS:
            return _POWER_LINKS[power], None
        return f"power {power:g}", partial(_to_power, 1 / power)
    link = params.get("link", _FAMILY_LINKS[family]).lower()
    inverses = {"inverse": np.reciprocal, "sqrt": np.square, "probit": ndtr, "cloglog": _from_cloglog}
    return link, inverses.get(link)


def _to_power(power: float, margins: Vector) -> Vector:
    return margins**power


def _from_cloglog(margins: Vector) -> Vector:
    return -np.expm1(-np.exp(margins))


def _logistic(stage: Stage, counts: Callable[[int], Vector]) -> ParsedModel:
    saved = stage.data
    slopes, intercepts = _as_matrix(saved["coefficientMatrix"]), as_array(saved["interceptVector"])
    margins: list[Explainer] = list(map(LinearExplainer, intercepts, slopes))
    return _classifier(slopes.shape[1], margins, counts(saved["numClasses"]), "logistic")


def _classifier(width: int, margins: list[Explainer], counts: Vector, objective: str) -> ParsedModel:
    return parse_classifier(_places(width), margins, counts, cannot_predict, objective)


def _as_matrix(saved: dict) -> Matrix:
    shape, by_row = (saved["numRows"], saved["numCols"]), saved["isTransposed"]
    if saved["colPtrs"] is None:
        return np.reshape(saved["values"], shape, order="C" if by_row else "F")
    packed = saved["values"], saved["rowIndices"], saved["colPtrs"]
    return (csr_array if by_row else csc_array)(packed, shape).toarray()


def _trees(stage: Stage, counts: Callable[[int], Vector]) -> ParsedModel:
    nodes, weights = _nodes_and_weights(stage)
    is_boosted, is_classifier = stage.kind.startswith("GBT"), "Classification" in stage.kind
    classes = counts(stage.metadata.get("numClasses", 2)) if is_classifier else None
    if not is_boosted:
        weights = weights / len(weights)
    elif is_classifier:
        weights = 2 * weights  # Its probability is the logistic function of twice the trees' sum.
    trees = (
        _tree(each, weight, None if is_boosted else classes)
        for each, weight in zip(nodes, weights, strict=True)
    )
    explainer, width = TreeExplainer(build_forest(trees)), stage.metadata["numFeatures"]
    objective = stage.params.get("lossType", stage.params["impurity"])
    if is_boosted and classes is not None:
        return _classifier(width, [explainer], classes, objective)
    traits = {"link_is_certain": is_classifier, "is_chance": are_binary(classes)}
    return ParsedModel(_places(width), explainer, cannot_predict, objective, "identity", **traits)  # type: ignore[arg-type]


def _nodes_and_weights(stage: Stage) -> tuple[list[pa.Table], Vector]:
    data = stage.tables["data"]
    if "treesMetadata" not in stage.tables:
        return [data.flatten().sort_by("id")], np.ones(1)
    about = stage.tables[
        "treesMetadata"
    ]  # Its columns' names vary by version: the id, some JSON, the weight.
    weights = about.sort_by(about.column_names[0]).column(2).to_numpy()
    nodes = data.flatten().flatten()
    nodes = nodes.rename_columns([name.removeprefix("nodeData.") for name in nodes.column_names])
    nodes = nodes.sort_by([("treeID", "ascending"), ("id", "ascending")])
    sizes = np.bincount(nodes["treeID"])
    return list(map(nodes.slice, np.cumsum(sizes) - sizes, sizes)), weights


def _tree(nodes: pa.Table, weight: float, classes: Vector | None) -> Tree:
    """A node's statistics are its weight of each class or, in a regression, start with its whole weight."""
    statistics = pc.list_flatten(nodes["impurityStats"]).to_numpy().reshape(len(nodes), -1)
    cover = statistics[:, 0] if classes is None else statistics.sum(axis=1)
    value = (
        nodes["prediction"].to_numpy()
        if classes is None
        else statistics @ classes / np.where(cover, cover, 1)
    )
    tests, n_levels = (
        nodes["split.leftCategoriesOrThreshold"].to_pylist(),
        nodes["split.numCategories"].to_numpy(),
    )
    # Spark keeps the shorter side of a categorical split, and sends any other value the other way.
    others_left = (n_levels > 0) & (np.array(list(map(len, tests))) > n_levels // 2)
    return Tree(
        left=nodes["leftChild"].to_numpy(),
        right=nodes["rightChild"].to_numpy(),
        feature=nodes["split.featureIndex"].to_numpy(),
        threshold=np.array([each[0] if each else 0.0 for each in tests]),
        missing_left=others_left,
        cover=cover,
        value=weight * value,
        left_levels={
            int(node): [*map(int, tests[node]), *[n_levels[node]] * int(others_left[node])]
            for node in np.flatnonzero(n_levels > 0)
        },
    )


def _xgboost(stage: Stage, counts: Callable[[int], Vector]) -> ParsedModel:
    """Read it as the wrapper that `transform` calls, which stops at the best iteration."""
    xgboost, params = import_module("xgboost"), stage.params
    is_classifier = "Classifier" in stage.kind
    model = xgboost.XGBClassifier() if is_classifier else xgboost.XGBRegressor()
    model.load_model(bytearray(stage.booster))
    model.missing = 0.0 if params.get("enable_sparse_data_optim") else float(params.get("missing", np.nan))
    if any(rounds := params.get("iteration_range") or (0, 0)):
        model._Booster = model.get_booster()[rounds[0] : rounds[1]]
    if is_classifier and list(counts(model.n_classes_)) != list(range(model.n_classes_)):
        raise NoExactMethod("has classes that a StringIndexer put out of order")
    options = PartOptions(exposure_as="offset" if params.get("base_margin_col") else "none")
    return import_module("mshap_spark.models.xgboost").read(model, options)
