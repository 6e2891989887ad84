"""Read a Spark MLlib or `xgboost.spark` pipeline on the driver, so that no worker starts a Spark."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mshap_spark.arrays import Vector
from mshap_spark.config import PartOptions
from mshap_spark.errors import InputError, asking_the_model
from mshap_spark.links import LINKS
from mshap_spark.models.blackbox import Inverse, NoExactMethod, Pyfunc, by_permutation, require_own_link
from mshap_spark.models.estimators import Predictor, claim_counts
from mshap_spark.models.explainers import Explainer
from mshap_spark.models.features import Feature, are_positional
from mshap_spark.models.part import ParsedModel
from mshap_spark.models.rows import Rows
from mshap_spark.models.spark_ml_columns import Slot, Trace, assembly_of
from mshap_spark.models.spark_ml_files import SparkModel, Stage
from mshap_spark.models.spark_ml_models import read_last
from mshap_spark.models.transformed import TransformedExplainer


def read(model: SparkModel, options: PartOptions) -> ParsedModel:
    """Read the pipeline exactly. Failing that, only MLflow's pyfunc can price it on a worker."""
    ends = [k for k, stage in enumerate(model.stages) if "predictionCol" in stage.params]
    if not ends or not (model.stages[ends[-1]].tables or model.stages[ends[-1]].booster):
        raise InputError("has no fitted stage that predicts. Give a PipelineModel that ends in a model")
    try:
        return _read(model, ends[-1], options)
    except NoExactMethod as fallback:
        if "probabilityCol" in model.stages[ends[-1]].params:  # Its pyfunc would give a class, not a mean.
            raise InputError(f"{fallback.reason}. Work that column out in the portfolio instead") from None
        if not model.is_logged:
            raise InputError(
                f"{fallback.reason}. Work that column out in the portfolio instead, or log the model with "
                "mlflow.spark to have it explained by permutation"
            ) from None
        raise NoExactMethod(fallback.reason, predictor=Predictor(Pyfunc.of(model.archive), True)) from None


def _read(model: SparkModel, end: int, options: PartOptions) -> ParsedModel:
    stage, later = model.stages[end], model.stages[end + 1 :]
    if changers := [each for each in later if not each.columns("output") and each.kind != "ColumnPruner"]:
        raise NoExactMethod(f"has a {changers[0].kind} stage after its model, which only Spark can work out")
    trace = Trace(model.stages[:end])

    def counts(n_classes: int) -> Vector:
        labels = trace.labels_of(stage.params["labelCol"])
        return claim_counts(labels or range(n_classes))

    parsed, takes_missing, inverse = read_last(stage, counts)
    slots = _slots(trace, stage, len(parsed.features))
    assembly = assembly_of(slots, [replace(each, levels=None) for each in parsed.features])
    features = [
        replace(feature, takes_missing=assembly.takes_null(trace.features, j, not takes_missing))
        for j, feature in enumerate(trace.features)
    ]
    explainer = TransformedExplainer(assembly, np.array([slot.feature for slot in slots]), parsed.explainer)
    to_price = inverse or LINKS[parsed.link or "identity"].to_response
    classes = counts(_n_classes(stage, parsed)) if "probabilityCol" in stage.params else None
    transform = _Transform(model, stage, trace, classes, explainer, to_price)
    parsed = replace(
        parsed,
        features=features,
        explainer=explainer,
        predict=transform,
        predicts_margin=parsed.link is None and not inverse,
        own=transform.own,
        cautions=tuple(_offset_cautions(stage, options)),
        is_by_name=True,
        has_gaps=trace.has_gaps,
    )
    if inverse:
        return by_permutation(parsed, inverse, f"has the link {parsed.objective}", options)
    # As with any trees, `link` may say that they were trained on the log.
    return parsed if parsed.link in (None, "identity") else require_own_link(parsed, options, to_price)


def _slots(trace: Trace, stage: Stage, width: int) -> list[Slot]:
    if listed := stage.params.get("features_cols"):
        return [slot for name in listed for slot in trace.slots(name)]
    vector = stage.params["featuresCol"]
    return trace.slots(vector) if trace.is_made(vector) else trace.bare_vector(width)


def _n_classes(stage: Stage, parsed: ParsedModel) -> int:
    return stage.metadata.get("numClasses") or len(getattr(parsed.explainer, "counts", "01"))


def _offset_column(stage: Stage) -> str | None:
    return stage.params.get("offsetCol") or stage.params.get("base_margin_col")


def _offset_cautions(stage: Stage, options: PartOptions) -> Iterator[str]:
    if (column := _offset_column(stage)) and options.exposure_as != "offset":
        yield (
            f"was trained with the offset {column!r}, which is not said to be log exposure. It is priced "
            "with no offset. If the offset was another model's prediction, name that under `offset_model`"
        )


@dataclass(frozen=True)
class _Transform:
    """Prices policies by the pipeline's own `transform`, with an offset of zero."""

    model: SparkModel
    last: Stage
    trace: Trace
    classes: Vector | None
    explainer: Explainer
    to_price: Inverse

    def __call__(self, rows: Rows) -> Vector:
        """Where no Spark can load the model, our reading stands in. The price gate then warns."""
        with suppress(InputError):
            return self.own(rows.features, rows.frame())
        return self.to_price(self.explainer.predict_margins(rows))

    def own(self, features: list[Feature], frame: pd.DataFrame) -> Vector:
        with asking_the_model():
            session, pipeline = self.model.in_spark()
            table = pa.table({each.name: _for_spark(frame[each.name], each) for each in features})
            priced = pipeline.transform(self._completed(session.createDataFrame(table), features))
            if self.classes is None:
                return priced.select(self.last.params["predictionCol"]).toArrow()[0].to_numpy()
            chances = import_module("pyspark.ml.functions").vector_to_array(
                priced[self.last.params["probabilityCol"]]
            )
            return np.array(priced.select(chances).toArrow()[0].to_pylist()) @ self.classes

    def _completed(self, rows: Any, features: list[Feature]) -> Any:
        """Add the offset, the columns that the price does not depend on, and any vector made outside."""
        functions = import_module("pyspark.sql.functions")
        if are_positional(feature.name for feature in features):
            vector = import_module("pyspark.ml.functions").array_to_vector(functions.array(*rows.columns))
            rows = rows.withColumn(self.last.params["featuresCol"], vector)
        made = {name for stage in self.model.stages for name in stage.columns("output")}
        made |= {self.last.params["predictionCol"], *rows.columns}
        read = [name for stage in self.model.stages for name in stage.columns("input")]
        lacking = [name for name in (*read, _offset_column(self.last)) if name and name not in made]
        return rows.withColumns(dict.fromkeys(lacking, functions.lit(0.0))) if lacking else rows


def _for_spark(column: pd.Series, feature: Feature) -> pa.Array:
    if feature.levels and feature.dtype != "codes":
        return pa.array(column, pa.string() if column.isna().all() else None, from_pandas=True)
    numbers = column.to_numpy(np.float32 if feature.dtype == "float32" else np.float64, na_value=np.nan)
    if str(feature.dtype).startswith("int"):
        return pa.array(numbers, from_pandas=True).cast(pa.int64())
    return pa.array(numbers)
