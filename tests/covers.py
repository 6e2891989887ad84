"""A book with two coverages and loadings, its finished run, and an oracle of the libraries and NumPy."""

import copy
import shutil
from typing import NamedTuple

import lightgbm
import numpy as np
import pandas as pd
import yaml

from tests import xgb
from tests.motor import read_table, succeed
from tests.oracles import from_log_scale, paper_mshap

DAMAGE, INJURY = "property damage", "injury <b>'é'"
FREQUENCY, SEVERITY, TWEEDIE = ["age", "power", "male"], ["value", "age"], ["age", "male", "limit"]
NAMES = ["age", "power", "male", "value", "limit", "has_injury"]
LOADINGS = [
    {"name": "large losses", "factor": 1.08},
    {"name": "expenses", "amount": 35},
    {"name": "commission", "share": "commission_rate"},
    {"name": "minimum premium", "minimum": 900},
]


def covered_book(seed=0, n=2_400, take_up=0.4):
    """Only those who bought the injury cover have a `limit`. The young buy it more often."""
    rng = np.random.default_rng(seed)
    book = pd.DataFrame(
        {
            "id": np.arange(n),
            "age": rng.integers(18, 80, n).astype(float),
            "power": rng.integers(0, 12, n) / 10,
            "male": rng.integers(0, 2, n).astype(float),
            "value": rng.normal(size=n),
            "exposure": rng.uniform(0.1, 1, n),
            "commission_rate": rng.choice([0, 0.1, 0.25], n),
        }
    )
    young = book.age < 35
    book["has_injury"] = rng.random(n) < take_up + 0.2 * young
    book["limit"] = np.where(book.has_injury, rng.uniform(1, 5, n).round(2), np.nan)
    book["claims"] = rng.poisson(book.exposure * np.exp(0.6 * young + 0.5 * book.power + 0.3 * book.male - 1))
    book["amount"] = rng.gamma(3 * book.claims, 300 * np.exp(0.3 * young - 0.2 * book.value))
    injuries = rng.poisson(book.has_injury * book.exposure * np.exp(0.5 * young + 0.4 * book.male - 1))
    book["injury_amount"] = rng.gamma(2 * injuries, 150 * book.limit.fillna(1))
    return book


def train_tweedie(book, rounds=20):
    buyers = book[book.has_injury]
    rows = lightgbm.Dataset(buyers[TWEEDIE], buyers.injury_amount / buyers.exposure, weight=buyers.exposure)
    settings = {"objective": "tweedie", "num_leaves": 6, "verbose": -1, "num_threads": 1}
    return lightgbm.train(settings, rows, rounds)


class Explained(NamedTuple):
    premium: np.ndarray
    contributions: np.ndarray  # Under NAMES.
    expected_value: float


class Covers:
    def __init__(self, folder, registry):
        self.folder, self.output, self.registry = folder, folder / "out", registry
        self.book = book = covered_book()
        paid = book[book.claims > 0].assign(cost=lambda rows: rows.amount / rows.claims)
        self.frequency = xgb.train(book, FREQUENCY, offset=True, max_depth=3)
        self.severity = xgb.train(paid, SEVERITY, "cost", objective="reg:gamma", max_depth=2)
        self.tweedie = train_tweedie(book)
        registry.add("damage_frequency", self.frequency)
        registry.add("damage_severity", self.severity)
        registry.add("injury_premium", self.tweedie, "lightgbm")
        book.to_parquet(folder / "policies.parquet")
        self.path = self.config("base")
        self.outcome = succeed("run", self.path, "--run-id", "base")
        shutil.copytree(self.output, folder / "base only")
        names = "damage_frequency", "damage_severity", "injury_premium"
        self.model_tags = [registry.client.get_model_version(name, "1").tags for name in names]

    def with_own_output(self, name, is_empty=False):
        other = copy.copy(self)
        other.output = self.folder / name
        if not is_empty:
            shutil.copytree(self.folder / "base only", other.output)
        other.path = other.config(name)
        return other

    @property
    def settings(self):
        return {
            "name": "motor",
            "portfolio": {"path": "policies.parquet", "id": "id", "exposure": "exposure"},
            "coverages": {
                DAMAGE: {
                    "frequency": {"model": "models:/damage_frequency/1", "exposure_as": "offset"},
                    "severity": {"model": "models:/damage_severity/1"},
                    "claim_count": "claims",
                    "claim_amount": "amount",
                },
                INJURY: {
                    "premium": {"model": "models:/injury_premium/1", "exposure_as": "weight"},
                    "claim_amount": "injury_amount",
                    "covered": "has_injury",
                },
            },
            "loadings": LOADINGS,
            "attribution": {"mean": "exposure"},
            "output": {"path": self.output.name},
            "mlflow": {"tracking_uri": self.registry.uri},
            "report": {"log": False},
        }

    def config(self, file, book=None, **sections):
        """Write the base config with some sections replaced, and perhaps another book. None removes one."""
        settings = {key: each for key, each in (self.settings | sections).items() if each is not None}
        if book is not None:
            book.to_parquet(self.folder / f"{file}.parquet")
            settings["portfolio"] = settings["portfolio"] | {"path": f"{file}.parquet"}
        path = self.folder / f"{file}.yml"
        path.write_text(yaml.safe_dump(settings, sort_keys=False))
        return path

    def table(self, name, run_id="base", coverage=...):
        """With `coverage`, only its rows. None is the total."""
        rows = read_table(self.output, name, run_id)
        if coverage is not ...:
            rows = rows[rows.coverage.isna() if coverage is None else rows.coverage == coverage]
        return rows.reset_index(drop=True)

    def contribs(self, book):
        """Each library's own log-scale contributions for a year, under NAMES with the base last."""
        a_year = xgb.matrix(book, FREQUENCY, base_margin=np.zeros(len(book)))
        found = (
            (FREQUENCY, self.frequency.predict(a_year, pred_contribs=True)),
            (SEVERITY, self.severity.predict(xgb.matrix(book, SEVERITY), pred_contribs=True)),
            (TWEEDIE, self.tweedie.predict(book[TWEEDIE], pred_contrib=True)),
        )
        frames = (pd.DataFrame(values, columns=[*names, "base"]) for names, values in found)
        return [frame.reindex(columns=[*NAMES, "base"], fill_value=0).to_numpy(float) for frame in frames]

    def premiums(self, book):
        """Each coverage's price by the libraries' `predict`, whether it was bought or not."""
        a_year = xgb.matrix(book, FREQUENCY, base_margin=np.zeros(len(book)))
        damage = self.frequency.predict(a_year).astype(float) * self.severity.predict(
            xgb.matrix(book, SEVERITY)
        )
        return {DAMAGE: damage, INJURY: self.tweedie.predict(book[TWEEDIE])}

    def expected(self):
        """Each coverage's explanation, and under None the total's, with means by exposure."""
        book, prices = self.book, self.premiums(self.book)
        (a, mu_f), (b, mu_g), (c, mu_c) = map(from_log_scale, self.contribs(book))
        k, years = book.has_injury.to_numpy(), book.exposure.to_numpy()
        damage = Explained(prices[DAMAGE], *paper_mshap(a, b, mu_f, mu_g, "absolute", years))
        mean, take_up = np.average(prices[INJURY][k], weights=years[k]), np.average(k, weights=years)
        values = k[:, None] * (c + (mu_c - mean) * abs(c) / abs(c).sum(axis=1, keepdims=True))
        values[:, -1] = mean * (k - take_up)
        injury = Explained(k * prices[INJURY], values, mean * take_up)
        return {DAMAGE: damage, INJURY: injury, None: Explained(*map(np.add, damage, injury))}

    def steps(self):
        """The premium, and then the price after each loading."""
        premium = self.expected()[None].premium
        commissioned = (1.08 * premium + 35) / (1 - self.book.commission_rate)
        return np.column_stack(
            [premium, 1.08 * premium, 1.08 * premium + 35, commissioned, commissioned.clip(900)]
        )
