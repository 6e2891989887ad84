"""Spark ML pipelines against their own `transform`, beyond the claims in `test_readers.py`."""

import subprocess
import sys

import mlflow
import numpy as np
import pytest
from pyspark.ml import Pipeline, classification, feature, regression
from pyspark.ml.functions import array_to_vector
from pyspark.sql import functions as F

from mshap_spark import InputError, load_part
from tests import readers
from tests.books import FEATURES, NUMERIC, assert_prices
from tests.readers import BOOK, GAPPY, fit_in_spark, spark_price

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("readers")]


def assert_transforms(spark, model, book=GAPPY, classes=None):
    part = load_part(model, background=BOOK[:20])
    assert part.explainer.slow_because is None
    expected = spark_price(spark, model, classes)(book)
    assert_prices(part, book, expected, rtol=1e-6)
    np.testing.assert_allclose(part.own_prediction(part.rows(book).frame()), expected)  # Spark did load it.
    return part


def fitted(spark, *stages, book=BOOK):
    return Pipeline(stages=list(stages)).fit(spark.createDataFrame(book))


@pytest.mark.parametrize(
    ("make", "classes"),
    [
        (lambda: classification.RandomForestClassifier(labelCol="capped", numTrees=3), [0, 1, 2]),
        (lambda: classification.GBTClassifier(labelCol="any_claim", maxIter=2, maxDepth=3), [0, 1]),
        (lambda: classification.LogisticRegression(labelCol="capped", maxIter=3), [0, 1, 2]),
    ],
)
def test_a_classifier_gives_the_expected_count(spark, make, classes):
    assert_transforms(spark, fit_in_spark(spark, make(), one_hot=False), classes=classes)


def test_buckets_scaling_and_a_vector_indexer_are_followed_on_their_edges(spark):
    model = fitted(
        spark,
        feature.QuantileDiscretizer(inputCol="age", outputCol="band", numBuckets=4, handleInvalid="keep"),
        feature.VectorAssembler(inputCols=["power", "value"], outputCol="raw", handleInvalid="keep"),
        feature.StandardScaler(inputCol="raw", outputCol="scaled", withMean=True),
        feature.VectorAssembler(inputCols=["band", "scaled", "zone"], outputCol="all", handleInvalid="keep"),
        feature.VectorIndexer(inputCol="all", outputCol="features", maxCategories=5, handleInvalid="keep"),
        regression.DecisionTreeRegressor(labelCol="cost", maxDepth=7),
    )
    odd = BOOK.assign(power=BOOK.power + 0.05, zone=BOOK.zone.mask(BOOK.index % 7 == 0, 5))
    assert_transforms(spark, model, odd.assign(value=BOOK.value.mask(BOOK.index % 9 == 0)))


def test_an_r_formula_is_read_and_refuses_what_spark_would(spark):
    model = fitted(spark, feature.RFormula(formula="cost ~ area + age"), regression.LinearRegression())
    part = assert_transforms(spark, model, BOOK)
    for rows in BOOK.assign(area="mars"), BOOK.assign(age=np.nan):
        with pytest.raises(InputError, match="which the model cannot price"):
            part.shap_values(rows)


def test_an_imputer_gives_a_column_of_integers_a_whole_number_as_spark_does(spark):
    model = readers.made(readers.spark_glm, spark).model
    rows = spark.createDataFrame(
        [(None, "west", 0.5, 0.0, 3, 0.0)],
        "age long, area string, power double, value double, zone long, offset double",
    )
    part = load_part(model, "offset").matched({"age": "int64"})
    assert_prices(part, rows.toPandas()[FEATURES], np.array([model.transform(rows).first().prediction]))


def test_a_vector_made_outside_takes_its_columns_from_features_and_its_saved_folder_needs_no_spark(
    spark, tmp_path
):
    rows = spark.createDataFrame(BOOK).withColumn("features", array_to_vector(F.array(*NUMERIC)))
    model = regression.DecisionTreeRegressor(labelCol="cost").fit(rows)
    model.save(str(tmp_path / "tree"))
    expected = model.transform(rows).toPandas().prediction.to_numpy()
    part = load_part(tmp_path / "tree", features=NUMERIC)
    assert_prices(part, BOOK, expected)
    np.testing.assert_allclose(part.own_prediction(part.rows(BOOK).frame()), expected)
    code = (
        f"import sys, mshap_spark; part = mshap_spark.load_part(sys.argv[1]); "
        f"print(part.predict([{BOOK[NUMERIC].iloc[0].tolist()}])[0], 'pyspark' in sys.modules)"
    )
    said = subprocess.run([sys.executable, "-c", code, tmp_path / "tree"], capture_output=True, text=True)
    assert said.stdout.split() == [str(expected[0]), "False"], said.stderr


def test_a_glm_with_the_inverse_link_is_sampled_without_spark(spark):
    model = fit_in_spark(
        spark,
        regression.GeneralizedLinearRegression(labelCol="cost", family="gamma", regParam=0.01, maxIter=3),
    )
    with pytest.warns(UserWarning, match="has the link inverse.*Expect about"):
        part = load_part(model, background=BOOK[:5])
    assert_prices(part, GAPPY[:3], spark_price(spark, model)(GAPPY[:3]))


def test_a_stage_that_only_spark_can_work_out_is_named(spark, tmp_path):
    model = fitted(
        spark,
        feature.SQLTransformer(statement="SELECT *, age * power AS both FROM __THIS__"),
        feature.VectorAssembler(inputCols=["both"], outputCol="features"),
        regression.LinearRegression(labelCol="cost"),
    )
    model.save(str(tmp_path / "bare"))
    with pytest.raises(
        InputError, match=r"has a SQLTransformer stage.*Work that column out in the portfolio"
    ):
        load_part(tmp_path / "bare")
    mlflow.spark.save_model(model, str(tmp_path / "logged"), pip_requirements=[])
    part = load_part(tmp_path / "logged", features=["age", "power"])
    assert "has a SQLTransformer stage" in part.explainer.slow_because
    np.testing.assert_allclose(part.predict(BOOK[:3]), spark_price(spark, model)(BOOK[:3]))
