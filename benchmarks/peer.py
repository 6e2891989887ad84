"""What teams run today: shap's TreeExplainer for both parts in `mapInPandas`, writing Delta.

    python -m benchmarks.peer PROJECT ONE_IN

It gets the same SparkSession as our job, and explains one policy in so many. Unless that is all of them, it
warms up, and times a far smaller sample too, which tells its fixed cost from the rest. What the whole book
would add to this process's time goes to peer.seconds.
"""

import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import mlflow
import pandas as pd
import shap
import xgboost
import yaml
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mshap_spark.spark.session import get_spark

PARTS = "frequency", "severity"
_SMALLER = 100


def explained(policies: DataFrame, id_column: str, models: dict[str, xgboost.Booster]) -> DataFrame:
    features = models["frequency"].feature_names
    exported = models["frequency"].get_categories(export_to_arrow=True).to_arrow()
    levels = {name: pd.CategoricalDtype(found.to_pylist()) for name, found in exported if found is not None}

    def explain(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for model in models.values():
            model.set_param("nthread", 1)
        explainers = {part: shap.TreeExplainer(model) for part, model in models.items()}
        for batch in batches:
            rows = xgboost.DMatrix(batch[features].astype(levels), enable_categorical=True, nthread=1)
            values = {
                p: list(each.shap_values(rows, check_additivity=False)) for p, each in explainers.items()
            }
            yield pd.DataFrame({"policy_id": batch["policy_id"], **values})

    rows = policies.select(F.col(id_column).cast("bigint").cast("string").alias("policy_id"), *features)
    return rows.repartition(int(policies.sparkSession.conf.get("spark.sql.shuffle.partitions"))).mapInPandas(
        explain, "policy_id string, frequency array<double>, severity array<double>"
    )


def main(folder: Path, one_in: int) -> None:
    config = yaml.safe_load((folder / "config.yml").read_text())
    mlflow.set_tracking_uri(f"sqlite:///{folder / 'mlflow.db'}")
    models = {part: mlflow.xgboost.load_model(config[part]["model"]) for part in PARTS}
    policies, id_column = get_spark().read.parquet(str(folder / "policies")), config["portfolio"]["id"]

    def seconds(one_in: int) -> float:
        began, rows = time.monotonic(), policies.where(F.xxhash64(id_column) % one_in == 0)
        explained(rows, id_column, models).write.format("delta").mode("overwrite").save(str(folder / "peer"))
        return time.monotonic() - began

    small = [seconds(one_in * _SMALLER) for _ in range(2 * (one_in > 1))]
    sample, more = seconds(one_in), 0.0
    if small:
        more = (one_in - 1) * (sample - small[1]) / (1 - 1 / _SMALLER) - sum(small)
    (folder / "peer.seconds").write_text(str(more))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
