"""A book whose models use gender, for the decomposition and the fair prices.

It is smaller than the background, so the oracles need not know how that is drawn.
"""

import numpy as np
import pandas as pd

from tests import xgb
from tests.analyses.project import CORE, Project
from tests.oracles import crossed

N = 400
FEATURES = {"frequency": ["gender", "age", "engine", "parking"], "severity": ["engine", "gender", "parking"]}
PROTECTED = ["gender", "faith's `x`", "income"]
RATING = {"bands": {"age": [40], "engine": [0, 2]}, "exclude": ["parking"]}

# The sections that differ in the runs of the fixtures `csv_run` and `black_box_run`.
FROM_CSV = {
    "portfolio": {"path": "policies.csv", "id": "id", "exposure": "exposure", "partitions": 3},
    "attribution": {"mean": "exposure", "background": 50},
    "decomposition": {"pairs": 5},
}
BLACK_BOX = {
    "name": "box",
    "severity": {"model": "models:/planted_severity/1"},
    "portfolio": {"path": "few.parquet"},
}


def planted_book(n):
    """Engine size stands in for a faith that no model sees. Rows come in twins, but for gender."""
    rng = np.random.default_rng(0)
    faith = rng.choice(["a", "b", None], n // 2, p=[0.5, 0.4, 0.1])
    half = {
        PROTECTED[1]: faith,
        "income": rng.normal(30, 5, n // 2),
        "age": np.where(rng.random(n // 2) < 0.1, np.nan, rng.integers(18, 80, n // 2)),
        "engine": (rng.normal(size=n // 2) + 2 * (faith == "b")).round(1),
        "parking": rng.integers(3, size=n // 2).astype(float),
    }
    book = pd.DataFrame(half).iloc[np.arange(n) // 2].reset_index(drop=True)
    book["gender"] = np.where(rng.random(n) < 0.1, 1.0, np.arange(n) % 2)
    book["exposure"], book["id"] = rng.uniform(0.1, 1, n), np.arange(n)
    risk = 0.4 * book.gender + 0.3 * book.engine + 0.2 * book.parking + 0.8 * book.gender * (book.age < 40)
    book["claims"] = rng.poisson(book.exposure * np.exp(risk))
    book["cost"] = rng.gamma(9, 100 * np.exp(0.2 * book.engine - 0.2 * book.gender + 0.1 * book.parking))
    return book


class Gendered(Project):
    def __init__(self, folder, registry):
        super().__init__(
            folder,
            registry,
            name="planted",
            portfolio={"path": "policies.parquet", "id": "id", "exposure": "exposure"},
            frequency={"model": "frequency.json", "exposure_as": "offset"},
            severity={"model": "severity.json"},
            relativities=RATING,
            decomposition=None,
            fairness={"protected": PROTECTED},
        )
        history = planted_book(6_000)
        self.models = {
            "frequency": xgb.train(history, FEATURES["frequency"], offset=True),
            "severity": xgb.train(
                history, FEATURES["severity"], "cost", 40, objective="reg:gamma", max_depth=2
            ),
        }
        for part, model in self.models.items():
            model.save_model(folder / f"{part}.json")
        self.book = history[:N]
        self.book.to_parquet(folder / "policies.parquet")
        self.said = self.run("whole", f"{CORE},relativities,decomposition,fairness,publish").out

    def margin(self, part, rows, **kind):
        data = xgb.matrix(
            rows, FEATURES[part], base_margin=np.zeros(len(rows)) if part == "frequency" else None
        )
        return self.models[part].predict(data, **(kind or {"output_margin": True})).astype(float)

    def across(self, protected):
        """Return each part's (policies, policies) margins, with the protected values of every policy."""
        return [crossed(lambda x, p=p: self.margin(p, x), self.book, self.book, protected) for p in FEATURES]
