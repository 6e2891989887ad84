"""A small model for each reader beyond plain trees, with its own price worked out apart from the product.

`tests/models/test_readers.py` holds them all to the same claims, and a whole job has one coverage for each.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import lightgbm
import mlflow
import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
import yaml
from interpret.glassbox import ExplainableBoostingClassifier, ExplainableBoostingRegressor

from tests import xgb
from tests.books import FEATURES, small_book

TYPED = small_book(nulls=False)
BOOK = TYPED.astype({"area": object, "zone": "int64"})
GAPPY = small_book().astype({"area": object, "zone": "int64"})
REFUSED, AS_MISSING, OWN = "refused", "as missing", "by its own rule"


@dataclass
class Case:
    model: object  # What `load_part` takes.
    price: Callable  # For a year, from a frame with plain text and integers.
    save: Callable  # Into a folder, as MLflow holds it. Returns the keys of its section of the config.
    link: str = "log"
    options: dict = field(default_factory=dict)
    nulls: str = REFUSED
    unseen: str = REFUSED
    folds: list = field(default_factory=list)  # Each model's price, if the part is the mean of those.


def saver(flavour, model, **options):
    def save(folder):
        getattr(mlflow, flavour).save_model(model, str(folder), pip_requirements=[], **options)
        return {"model": str(folder)}

    return save


def typed(frame):
    return frame.assign(
        **{name: frame[name].astype(TYPED[name].dtype) for name in ("area", "zone") if name in frame}
    )


@cache
def _glm():
    formula = "claims ~ C(area, Treatment('west')) * power + C(zone):value + cr(age, df=3)"
    formula += " + power:value:I(age < 35)"
    return smf.glm(formula, BOOK, family=sm.families.Poisson(), exposure=BOOK.exposure).fit()


def statsmodels_glm():
    def price(frame):
        return _glm().predict(frame, exposure=np.ones(len(frame))).to_numpy()

    return Case(_glm(), price, saver("statsmodels", _glm()), options={"exposure_as": "offset"})


TARIFF = """Factor,Level,Relativity
Base rate,,0.8
age,<25,1.9
age,25-34,1.4
age,35+,1
age,(missing),1.2
area,"north, south",1
area,007,0.7
area,Other,1.3
area,(missing),1.5
zone,3,1
zone,7,1.25
zone,11,0.9

age \\ power,<0.5,>=0.5
<35,1,1.3
35+,0.95,1
(missing),1,1.1
"""


def tariff_price(frame):
    age = np.select([frame.age < 25, frame.age < 35, frame.age >= 35], [1.9, 1.4, 1], 1.2)
    area = (
        frame.area.map({"north": 1, "south": 1, "007": 0.7})
        .astype(float)
        .fillna(1.3)
        .mask(frame.area.isna(), 1.5)
    )
    weak = frame.power < 0.5
    pair = np.select(
        [frame.age < 35, frame.age >= 35],
        [np.where(weak, 1, 1.3), np.where(weak, 0.95, 1)],
        np.where(weak, 1, 1.1),
    )
    return (0.8 * age * area * frame.zone.map({3: 1, 7: 1.25, 11: 0.9}) * pair).to_numpy(float)


def rating_table(folder):
    def save(folder):
        folder.mkdir(exist_ok=True)
        (folder / "tariff.csv").write_text(TARIFF)
        return {"model": str(folder / "tariff.csv")}

    return Case(save(folder)["model"], tariff_price, save, nulls=OWN, unseen=OWN)


@cache
def _ebm(kind, target, **settings):
    model = kind(outer_bags=1, max_rounds=25, n_jobs=1, max_bins=32, **settings)
    return model.fit(GAPPY[FEATURES], GAPPY[target])


def ebm():
    model = _ebm(
        ExplainableBoostingRegressor, "claims", objective="poisson_deviance", interactions=((1, 2), (0, 1, 3))
    )
    save = saver("sklearn", model, serialization_format="cloudpickle")
    return Case(model, lambda frame: model.predict(frame[FEATURES]), save, nulls=OWN, unseen=OWN)


def ebm_of_any_claim():
    model = _ebm(ExplainableBoostingClassifier, "any_claim", interactions=2)
    save = saver("sklearn", model, serialization_format="cloudpickle")
    return Case(
        model, lambda frame: model.predict_proba(frame[FEATURES])[:, 1], save, "logit", nulls=OWN, unseen=OWN
    )


def booster_on_a_glm():
    margin = np.log(_glm().predict(BOOK, exposure=BOOK.exposure))
    data = xgb.matrix(TYPED, label=TYPED.claims, base_margin=margin)
    booster = xgb.xgboost.train({"objective": "count:poisson", "max_depth": 3}, data, 10)

    def price(frame):
        return booster.predict(xgb.matrix(typed(frame), base_margin=np.log(_glm().predict(frame))))

    def save(folder):
        return saver("xgboost", booster)(folder / "booster") | {
            "offset_model": saver("statsmodels", _glm())(folder / "glm")["model"]
        }

    return Case(
        booster,
        price,
        save,
        options={"exposure_as": "offset", "offset_model": _glm(), "levels": xgb.levels_for()},
    )


def _mean(scale):
    """Each fold has its own order of the levels and of the columns."""
    models, prices = [], []
    for k in range(3):
        rows, columns = GAPPY[GAPPY.index % 3 != k], FEATURES[k:] + FEATURES[:k]
        levels = pd.CategoricalDtype(np.roll(TYPED.area.cat.categories, k))
        model = lightgbm.LGBMRegressor(
            objective="gamma", n_estimators=15, learning_rate=0.3, num_leaves=6, verbose=-1, n_jobs=1
        )
        models.append(model.fit(rows[columns].astype({"area": levels}), rows.cost))
        prices.append(lambda frame, m=model, c=columns, t=levels: m.predict(frame[c].astype({"area": t})))

    def price(frame):
        each = [one(frame) for one in prices]
        return np.mean(each, axis=0) if scale == "predictions" else np.exp(np.mean(np.log(each), axis=0))

    def save(folder):
        return {
            "model": [
                saver("lightgbm", each.booster_)(folder / str(k))["model"] for k, each in enumerate(models)
            ]
        }

    folds = prices if scale == "predictions" else []
    return Case(models, price, save, options={"mean_of": scale}, nulls=OWN, unseen=AS_MISSING, folds=folds)


def mean_of_predictions():
    return _mean("predictions")


def mean_of_margins():
    return _mean("margins")


def in_feature_store(save_raw, folder):
    """Lay a model out as `FeatureEngineeringClient.log_model` does. Its signature has only the lookup key."""
    data = folder.with_name(f"{folder.name} data") / "feature_store"
    save_raw(data / "raw_model")
    looked_up = {
        "table_name": "main.features.cars",
        "feature_name": "kw",
        "lookup_key": ["car_id"],
        "source": "feature_store",
    }
    columns = [{"car_id": {"include": False, "data_type": "bigint", "source": "training_data"}}]
    for name, kind in zip(FEATURES, ["double", "string", "double", "double", "bigint"], strict=True):
        columns.append(
            {name: {"data_type": kind} | (looked_up if name == "power" else {"source": "training_data"})}
        )
    (data / "feature_spec.yaml").write_text(
        yaml.safe_dump({"input_columns": columns, "serialization_version": 9})
    )
    mlflow.pyfunc.save_model(
        str(folder),
        loader_module="databricks.feature_store.mlflow_model",
        data_path=str(data),
        pip_requirements=[],
        signature=mlflow.models.infer_signature(pd.DataFrame({"car_id": [1]})),
    )
    return {"model": str(folder)}


def feature_store(folder):
    booster = xgb.train(small_book())

    def save(folder):
        return in_feature_store(saver("xgboost", booster), folder)

    def price(frame):
        return booster.predict(xgb.matrix(typed(frame)))

    return Case(
        save(folder / "wrapped")["model"],
        price,
        save,
        options={"levels": xgb.levels_for()},
        nulls=OWN,
        unseen=AS_MISSING,
    )


def spark_price(spark, model, classes=None):
    from pyspark.ml.functions import vector_to_array

    def price(frame):
        rows = frame[FEATURES].assign(
            area=frame.area.astype(object).where(frame.area.notna(), None), offset=0.0
        )
        priced = model.transform(
            spark.createDataFrame(
                rows, "age double, area string, power double, value double, zone long, offset double"
            )
        )
        if classes is None:
            return priced.select("prediction").toPandas().prediction.to_numpy()
        return np.stack(priced.select(vector_to_array("probability").alias("p")).toPandas().p) @ classes

    return price


def fit_in_spark(spark, last, one_hot=True, invalid="keep", book=GAPPY):
    from pyspark.ml import Pipeline, feature

    rows = book.assign(
        offset=np.log(book.exposure), is_held=book.index % 4 == 0, any_claim=1 * book.any_claim
    )
    rows["area"] = rows.area.where(rows.area.notna(), None)
    levels = ["area hot", "zone hot"] if one_hot else ["area code", "zone code"]
    stages = [
        feature.Imputer(inputCols=["age"], outputCols=["age filled"]),
        feature.StringIndexer(
            inputCols=["area", "zone"], outputCols=["area code", "zone code"], handleInvalid=invalid
        ),
        feature.OneHotEncoder(inputCols=["area code", "zone code"], outputCols=["area hot", "zone hot"]),
        feature.VectorAssembler(inputCols=["age filled", *levels, "power", "value"], outputCol="features"),
    ]
    return Pipeline(stages=[*stages, last]).fit(spark.createDataFrame(rows))


def _spark_case(spark, last, link, one_hot=True, **options):
    model = fit_in_spark(spark, last, one_hot)
    return Case(model, spark_price(spark, model), saver("spark", model), link, options, OWN, AS_MISSING)


def spark_boosted_trees(spark):
    from pyspark.ml.regression import GBTRegressor

    return _spark_case(spark, GBTRegressor(labelCol="cost", maxIter=3, maxDepth=3), "identity", one_hot=False)


def spark_forest(spark):
    from pyspark.ml.regression import RandomForestRegressor

    return _spark_case(spark, RandomForestRegressor(labelCol="cost", numTrees=4, seed=1), "identity")


def spark_glm(spark):
    from pyspark.ml.regression import GeneralizedLinearRegression

    last = GeneralizedLinearRegression(
        labelCol="claims", family="poisson", offsetCol="offset", regParam=0.01, maxIter=4
    )
    return _spark_case(spark, last, "log", exposure_as="offset")


def spark_xgboost(spark):
    from xgboost.spark import SparkXGBRegressor

    last = SparkXGBRegressor(
        label_col="claims",
        objective="count:poisson",
        base_margin_col="offset",
        validation_indicator_col="is_held",
        early_stopping_rounds=3,
        learning_rate=0.8,
        missing=0.0,
        verbose=False,
    )
    case = _spark_case(spark, last, "log", exposure_as="offset")
    booster = case.model.stages[-1].get_booster()
    assert booster.best_iteration + 1 < booster.num_boosted_rounds()  # So its Booster prices otherwise.
    return case


PLAIN = [statsmodels_glm, ebm, ebm_of_any_claim, booster_on_a_glm, mean_of_predictions, mean_of_margins]
IN_FILES = [rating_table, feature_store]
IN_SPARK = [spark_boosted_trees, spark_forest, spark_glm, spark_xgboost]


@cache
def made(make, *needs):
    return make(*needs)


def case_of(make, folder: Path, spark=None):
    return make(folder) if make in IN_FILES else made(make, *[spark] * (make in IN_SPARK))
