"""Small seeded books, and awkward rows to explain."""

import numpy as np
import pandas as pd

from mshap_spark.links import LINKS

AREAS = ["north", "None", "south", "007", "west"]
FEATURES = ["age", "area", "power", "value", "zone"]
NUMERIC = ["age", "power", "value"]


def small_book(seed=0, n=600, nulls=True):
    """`area` has text levels in no sorted order, and `zone` has integer levels that are not its codes."""
    rng = np.random.default_rng(seed)
    book = pd.DataFrame(
        {
            "age": rng.integers(18, 80, n).astype(float),
            "area": pd.Categorical(rng.choice(AREAS, n), AREAS),
            "power": rng.integers(0, 12, n) / 10,
            "value": rng.normal(size=n),
            "zone": pd.Categorical(rng.choice([3, 7, 11], n)),
            "exposure": rng.uniform(0.1, 1, n),
        }
    )
    risk = (book.age < 35) * 0.7 + book.area.isin(["None", "west"]) * book.power + (book.zone == 7) * 0.4
    book["claims"] = rng.poisson(book.exposure * np.exp(risk + 0.3 * book.value - 0.3))
    book["cost"] = rng.gamma(3, 300 * np.exp(risk / 2 - 0.2 * book.value))
    book["any_claim"], book["capped"] = book.claims > 0, book.claims.clip(upper=2)
    if nulls:
        for column in "age", "area":
            book.loc[rng.random(n) < 0.1, column] = np.nan
    return book


def awkward_rows(book, thresholds, seed=0, n=300, nulls=True):
    """Put values on and beside the given thresholds, in float64 and in float32, and blank some out."""
    rng = np.random.default_rng(seed)
    rows = book.sample(n, replace=True, random_state=seed).reset_index(drop=True)
    for column, cuts in thresholds.items():
        cuts = np.array([cut for cut in cuts if abs(cut) < 1e30] or [0.1])
        narrow = cuts.astype(np.float32)
        beside = [np.nextafter(narrow, np.float32(side)).astype(float) for side in (-np.inf, np.inf)]
        halfway = [(other + narrow) / 2 for other in beside]
        near = [np.nextafter(x, side) for x in (cuts, *halfway) for side in (-np.inf, np.inf)]
        choices = np.concatenate([cuts, narrow, *beside, *halfway, *near, [0.0, 0.1]])
        rows[column] = np.where(rng.random(n) < 0.7, rng.choice(choices, n), rows[column])
    for column in thresholds if nulls else ():
        rows.loc[rng.random(n) < 0.1, column] = np.nan
    return rows


def rebuilt(part, frame):
    """The prediction that a part's SHAP values imply."""
    return LINKS[part.link].to_response(part.base_value + part.shap_values(frame).sum(axis=1))


def assert_prices(part, frame, expected, rtol=1e-5):
    atol = rtol * np.abs(expected).mean() * (part.link == "identity")
    np.testing.assert_allclose(rebuilt(part, frame), expected, rtol=rtol, atol=atol)
    np.testing.assert_allclose(part.predict(frame), expected, rtol=rtol, atol=atol)


def assert_contributions(part, frame, contribs):
    """To 1e-5 on the link scale; in currency, a float32 library gives that only relative to the price."""
    scale = max(1.0, np.abs(contribs).max()) if part.link == "identity" else 1.0
    np.testing.assert_allclose(part.shap_values(frame), contribs[:, :-1], rtol=0, atol=1e-5 * scale)
    np.testing.assert_allclose(part.base_value, contribs[:, -1], rtol=0, atol=1e-5 * scale)
