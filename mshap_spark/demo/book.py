"""A synthetic motor portfolio with known true effects, against which results can be checked."""

import numpy as np
import pandas as pd

from mshap_spark.arrays import Vector

BASE_FREQUENCY = 0.16
BASE_SEVERITY = 1_800.0

# True effects, on the log scale.
AREA = {"A": 0.0, "B": 0.10, "C": 0.20, "D": 0.35, "E": 0.50, "F": 0.65}
NO_CLAIMS_YEAR = -0.12
CONVICTION = 0.45
YOUNG_DRIVER = 0.55  # At 18, fading to nothing at 30.
YOUNG_AND_POWERFUL = 0.50  # The interaction: under 30 with a vehicle group of 35 or more.
LOG_MILEAGE = 0.25
SEVERITY_VEHICLE_GROUP = 0.018
SEVERITY_VEHICLE_AGE = -0.025
# Youth raises frequency and severity together, and a city trades small claims for more of them.
SEVERITY_YOUNG_DRIVER = 0.35
SEVERITY_AREA = -0.30  # Times the area's effect on frequency.

FREQUENCY_FEATURES = ["area", "ncd_years", "has_convictions", "driver_age", "vehicle_group", "annual_mileage"]
SEVERITY_FEATURES = ["area", "driver_age", "vehicle_group", "vehicle_age"]


def make_book(n_policies: int = 50_000, seed: int = 0) -> pd.DataFrame:
    """Draw policies, then their claims: Poisson counts and gamma amounts."""
    rng = np.random.default_rng(seed)
    book = _policies(rng, n_policies)
    claims = rng.poisson(true_frequency(book) * book["exposure"])
    shape = 2.0
    return book.assign(
        claim_count=claims, claim_amount=rng.gamma(shape * claims, true_severity(book) / shape).round(2)
    )


def true_frequency(book: pd.DataFrame) -> Vector:
    """Return each policy's expected claims a year."""
    effects = (
        _area(book)
        + NO_CLAIMS_YEAR * book["ncd_years"]
        + CONVICTION * book["has_convictions"]
        + YOUNG_DRIVER * _youth(book)
        + YOUNG_AND_POWERFUL * ((book["driver_age"] < 30) & (book["vehicle_group"] >= 35))
        + LOG_MILEAGE * np.log(book["annual_mileage"].fillna(10_000) / 10_000)
    )
    return BASE_FREQUENCY * np.exp(effects.to_numpy(np.float64))


def true_severity(book: pd.DataFrame) -> Vector:
    """Return each policy's expected cost of a claim."""
    effects = (
        SEVERITY_VEHICLE_GROUP * (book["vehicle_group"] - 25)
        + SEVERITY_VEHICLE_AGE * (book["vehicle_age"] - 7)
        + SEVERITY_YOUNG_DRIVER * _youth(book)
        + SEVERITY_AREA * _area(book)
    )
    return BASE_SEVERITY * np.exp(effects.to_numpy(np.float64))


def _policies(rng: np.random.Generator, n: int) -> pd.DataFrame:
    age = np.round(18 + 67 * rng.beta(1.5, 2.4, n)).astype(int)
    mileage = np.round(rng.lognormal(np.log(10_000), 0.5, n), -2)
    return pd.DataFrame(
        {
            "policy_id": np.arange(1, n + 1),
            "exposure": np.where(rng.random(n) < 0.65, 1.0, rng.uniform(0.05, 1, n).round(3)),
            "area": pd.Categorical(
                rng.choice(list(AREA), n, p=[0.2, 0.2, 0.22, 0.18, 0.12, 0.08]), list(AREA)
            ),
            "ncd_years": np.minimum(rng.choice(6, n, p=[0.14, 0.12, 0.12, 0.12, 0.12, 0.38]), age - 17),
            "has_convictions": rng.random(n) < 0.1,
            "driver_age": age,
            "vehicle_group": rng.integers(1, 51, n),
            "vehicle_age": rng.binomial(24, 0.3, n),
            "annual_mileage": np.where(rng.random(n) < 0.03, np.nan, mileage),
        }
    )


def _area(book: pd.DataFrame) -> pd.Series:
    return book["area"].astype(str).map(AREA)


def _youth(book: pd.DataFrame) -> pd.Series:
    return ((30 - book["driver_age"]) / 12).clip(lower=0)
