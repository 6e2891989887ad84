"""Each reader beyond plain trees, beside its own library's prediction, on freMTPL2 with one thread.

MSHAP_DATA_DIR=... python -m benchmarks.readers [--quick]
"""

import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import mlflow
import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
import xgboost
from interpret.glassbox import ExplainableBoostingRegressor
from pyspark.ml import Pipeline, feature, regression
from threadpoolctl import threadpool_limits
from xgboost.spark import SparkXGBRegressor

from benchmarks.common import arguments, data_dir, print_table, require_agreement
from examples.fremtpl2 import CATEGORICAL, FEATURES, read_book
from mshap_spark import load_part
from mshap_spark.links import LINKS
from mshap_spark.spark.session import get_spark

N_TRAINED, N_ROWS, N_QUICK, BATCH = 50_000, 100_000, 10_000, 8_192
FORMULA = (
    "ClaimNb ~ Area + VehBrand + Region + VehGas * VehPower + np.log(Density)"
    " + pd.cut(VehAge, [-1, 0, 10, 999]) + cr(DrivAge, df=5) * np.log(BonusMalus)"
)
EDGES = {"DrivAge": [21, 26, 31, 41, 51, 71], "BonusMalus": [51, 60, 80, 100], "VehAge": [1, 5, 11]}
EDGES |= {"Density": [50, 500, 5000], "VehPower": [5, 7, 9]}
POISSON = {"objective": "count:poisson", "eta": 0.05, "max_depth": 6, "nthread": 1}


class Contest(NamedTuple):
    name: str
    model: Any
    predict: Callable[[pd.DataFrame], Any]
    options: dict[str, Any] = {}  # noqa: RUF012  It is never changed.


def matrix(frame: pd.DataFrame, **options: Any) -> xgboost.DMatrix:
    return xgboost.DMatrix(frame[FEATURES], enable_categorical=True, nthread=1, **options)


def glms_and_boosters(book: pd.DataFrame, folder: Path) -> Iterator[Contest]:
    glm = smf.glm(FORMULA, book, family=sm.families.Poisson(), exposure=book["Exposure"]).fit()
    yield Contest(
        "statsmodels GLM, with a spline and two interactions", glm, glm.predict, {"exposure_as": "offset"}
    )

    offset = np.log(glm.predict(book, exposure=book["Exposure"]))
    booster = xgboost.train(POISSON, matrix(book, label=book["ClaimNb"], base_margin=offset), 300)

    def on_glm(rows: pd.DataFrame) -> Any:
        return booster.predict(matrix(rows, base_margin=np.log(glm.predict(rows))))

    yield Contest(
        "XGBoost, 300 trees of depth 6, on that GLM",
        booster,
        on_glm,
        {"offset_model": glm, "exposure_as": "offset"},
    )

    samples = [book[book.index % 5 != k] for k in range(5)]
    folds = [xgboost.train(POISSON, matrix(each, label=each["ClaimNb"]), 300) for each in samples]

    def mean(rows: pd.DataFrame) -> Any:
        data = matrix(rows)
        return np.mean([each.predict(data) for each in folds], axis=0)

    yield Contest("The mean of five such boosters", folds, mean)

    mlflow.xgboost.save_model(folds[0], str(folder / "feature_store/raw_model"), pip_requirements=[])
    (folder / "feature_store/feature_spec.yaml").write_text("input_columns: []")
    loader = {
        "loader_module": "databricks.feature_store.mlflow_model",
        "data_path": str(folder / "feature_store"),
    }
    mlflow.pyfunc.save_model(str(folder / "wrapped"), pip_requirements=[], **loader)
    yield Contest(
        "One of them, in the feature store's wrapper",
        folder / "wrapped",
        lambda rows: folds[0].predict(matrix(rows)),
    )


def ebm(book: pd.DataFrame) -> Contest:
    model = ExplainableBoostingRegressor(
        objective="poisson_deviance", interactions=10, outer_bags=1, max_rounds=200
    )
    model.fit(book[FEATURES], book["ClaimNb"], init_score=np.log(book["Exposure"]))
    return Contest(
        "EBM, with ten pairs", model, lambda rows: model.predict(rows[FEATURES]), {"exposure_as": "offset"}
    )


def rating_table(book: pd.DataFrame, folder: Path) -> Contest:
    """A table has no library, so plain pandas prices it."""
    rng, cuts = np.random.default_rng(0), {name: [-np.inf, *edges, np.inf] for name, edges in EDGES.items()}

    def levels(rows: pd.DataFrame, name: str) -> pd.Series:
        return pd.cut(rows[name], cuts[name], right=False) if name in cuts else rows[name]

    names = {name: levels(book, name).cat.categories for name in FEATURES}
    factors = {name: rng.uniform(0.7, 1.4, len(own)) for name, own in names.items()}
    pair = rng.uniform(0.9, 1.1, (len(names["DrivAge"]), len(names["BonusMalus"])))
    lines = [("Base rate", "", 0.1)]
    lines += [(name, *each) for name in FEATURES for each in zip(names[name], factors[name], strict=True)]
    lines += [
        ("DrivAge x BonusMalus", f"{names['DrivAge'][i]} x {names['BonusMalus'][j]}", value)
        for (i, j), value in np.ndenumerate(pair)
    ]
    pd.DataFrame(lines, columns=["Factor", "Level", "Relativity"]).to_csv(folder / "tariff.csv", index=False)

    def predict(rows: pd.DataFrame) -> Any:
        codes = {name: levels(rows, name).cat.codes for name in FEATURES}
        return (
            0.1
            * np.prod([factors[name][codes[name]] for name in FEATURES], axis=0)
            * pair[codes["DrivAge"], codes["BonusMalus"]]
        )

    return Contest("Rating table, with one two-way table", folder / "tariff.csv", predict)


def spark_models(book: pd.DataFrame, rows: pd.DataFrame, folder: Path) -> Iterator[Contest]:
    """`transform` reads the rows from Spark's cache, in one task, and hands back only the prices."""
    spark, plain = get_spark(), dict.fromkeys(CATEGORICAL, str)
    book[[*FEATURES, "ClaimNb"]].astype(plain).to_parquet(folder / "training.parquet")
    training = spark.read.parquet(str(folder / "training.parquet"))
    rows.astype(plain).to_parquet(folder / "rows.parquet")
    held = spark.read.parquet(str(folder / "rows.parquet")).coalesce(1).cache()
    codes, dummies = ([f"{name} {kind}" for name in CATEGORICAL] for kind in ("code", "dummy"))
    label = {"labelCol": "ClaimNb"}
    lasts = {
        "Spark GBT, 50 trees of depth 5": (codes, regression.GBTRegressor(maxIter=50, **label)),
        "Spark forest, 50 of depth 8": (
            codes,
            regression.RandomForestRegressor(numTrees=50, maxDepth=8, **label),
        ),
        "Spark GLM, one-hot": (dummies, regression.GeneralizedLinearRegression(family="poisson", **label)),
        "`xgboost.spark`, 300 of depth 6, one-hot": (
            dummies,
            SparkXGBRegressor(
                label_col="ClaimNb",
                n_estimators=300,
                learning_rate=0.05,
                objective="count:poisson",
                verbose=False,
            ),
        ),
    }
    for name, (levels, last) in lasts.items():
        stages = [
            feature.StringIndexer(inputCols=CATEGORICAL, outputCols=codes),
            feature.OneHotEncoder(inputCols=codes, outputCols=dummies),
            feature.VectorAssembler(inputCols=[*levels, *EDGES], outputCol="features"),
        ]
        model = Pipeline(stages=[*stages, last]).fit(training)
        yield Contest(
            name,
            model,
            lambda _, model=model: model.transform(held).select("prediction").toArrow()[0].to_numpy(),
        )


def microseconds(work: Callable[[], Any], n_rows: int) -> float:
    """The median of three rounds, after a warm-up."""
    times = []
    for _ in range(4):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return 1e6 * statistics.median(times[1:]) / n_rows


def measure(contest: Contest, rows: pd.DataFrame) -> list[str]:
    part = load_part(contest.model, **contest.options)
    if size := part.explainer.background_rows:  # As a job does: trees keep their cover.
        part = part.with_background(rows[:size])
    texts = rows.astype(dict.fromkeys(CATEGORICAL, object))  # As a worker gets them.

    def explain() -> np.ndarray:
        return np.concatenate(
            [part.shap_values(texts[start : start + BATCH]) for start in range(0, len(rows), BATCH)]
        )

    prices, own = (
        LINKS[part.link].to_response(part.base_value + explain().sum(axis=1)),
        np.asarray(contest.predict(rows)),
    )
    require_agreement(
        contest.name, gap := float((np.abs(prices - own) / np.maximum(np.abs(own), own.mean())).max())
    )
    ours, theirs = microseconds(explain, len(rows)), microseconds(lambda: contest.predict(rows), len(rows))
    return [contest.name, *(f"{each:.3g}" for each in (ours, theirs, ours / theirs)), f"{gap:.0e}"]


def main() -> None:
    n_rows = N_QUICK if arguments(__doc__).parse_args().quick else N_ROWS
    book = (
        read_book(data_dir())[0].drop_duplicates(FEATURES).sample(frac=1, random_state=0, ignore_index=True)
    )
    training, rows = book[:N_TRAINED], book[FEATURES][-n_rows:].reset_index(drop=True)
    os.environ["OMP_NUM_THREADS"] = "1"  # For Spark's workers.
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        contests = [
            *glms_and_boosters(training, Path(scratch)),
            rating_table(training, Path(scratch)),
            ebm(training),
        ]
        lines = [measure(each, rows) for each in contests]
        lines += [measure(each, rows) for each in spark_models(training, rows, Path(scratch))]
    print_table(
        "The other readers", ["Model", "µs a row", "`predict`'s µs", "Times `predict`", "Largest gap"], lines
    )


if __name__ == "__main__":
    main()
