"""How often a relativity's intervals hold the planted one, over books that each get models of their own."""

import numpy as np
import pandas as pd
import xgboost

from mshap_spark.demo import book as truth
from mshap_spark.demo.project import train_frequency, train_severity
from mshap_spark.stats.glm import FAMILIES, Cells, fit_levels
from mshap_spark.stats.level_means import claims_interval
from tests.rating import by_pandas

AREAS = np.array(list(truth.AREA.values()))
PLANTED = {  # Logs, by level. The other features' true relativities depend on the mix within a band.
    "frequency": {
        "area": AREAS,
        "ncd_years": truth.NO_CLAIMS_YEAR * np.arange(6),
        "has_convictions": truth.CONVICTION * np.arange(2),
    },
    "severity": {"area": truth.SEVERITY_AREA * AREAS},
}
BANDS = {
    "driver_age": [20, 25, 30, 40, 50, 60, 70],
    "vehicle_group": range(5, 50, 5),
    "vehicle_age": [3, 5, 7, 9, 11],
}
BANDS["annual_mileage"] = [5_000, 7_000, 10_000, 15_000, 20_000, np.inf]


def effects(book, part):
    """Give each planted feature's true logs, then the logs and variances of SHAP and of the GLM."""
    is_frequency = part == "frequency"
    features = truth.FREQUENCY_FEATURES if is_frequency else truth.SEVERITY_FEATURES
    model = (train_frequency if is_frequency else train_severity)(book)
    rows = book if is_frequency else book[book.claim_count > 0]
    totals, weights = (
        (rows.claim_count, rows.exposure) if is_frequency else (rows.claim_amount, rows.claim_count)
    )
    shap = model.predict(xgboost.DMatrix(rows[features], enable_categorical=True), pred_contribs=True)
    plain = rows.assign(area=rows.area.cat.codes)
    codes = [np.digitize(plain[e], BANDS[e]) if e in BANDS else plain[e].to_numpy(int) for e in features]
    sums = (each.to_numpy(float) for each in (totals, weights, totals**2 / weights, weights * 0 + 1))
    glm = fit_levels(Cells(codes, *sums), [each.max() + 1 for each in codes], FAMILIES[part])
    found = {}
    for name, logs in PLANTED[part].items():
        j = features.index(name)
        own = by_pandas(shap[:, j], codes[j], weights, 0)
        data = np.log(own.relativity), (np.log(own.upper_ci / own.relativity) / 1.96) ** 2
        found[name] = np.array([logs, *data, *glm.contrast(j, np.eye(len(logs))[0])])[:, 1:]
    return found


def held(book):
    """Yield, for each level but the base, whether each interval holds its true relativity."""
    parts = {part: effects(book, part) for part in PLANTED}
    parts["premium"] = {
        name: own + parts["severity"].get(name, 0) for name, own in parts["frequency"].items()
    }
    for part, features in parts.items():
        for true, model, data_variance, glm, variance in features.values():
            lower, upper = np.log(claims_interval(np.exp(model), np.exp(glm), np.sqrt(variance), 0.95))
            within = {"claims": (lower <= true) & (true <= upper)}
            yield pd.DataFrame(
                within | {"part": part, "data": abs(true - model) <= 1.96 * np.sqrt(data_variance)}
            )


def coverage(n_policies, n_books):
    """Give the shares that hold the truth, by part and interval."""
    return (
        pd.concat(each for seed in range(n_books) for each in held(truth.make_book(n_policies, seed)))
        .groupby("part")
        .mean()
    )
