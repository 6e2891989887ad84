"""The book with two coverages, a year on: with labels, kept columns, other loadings and a refitted model."""

import numpy as np
import pandas as pd

from tests.covers import INJURY, LOADINGS, NAMES, TWEEDIE, covered_book, train_tweedie
from tests.motor import succeed

BROKER = "Broker's `x`.y"
KEEP = [BROKER, "since", "fleet", "price"]  # The views have a `price` of their own.
AGE, CAR = "Driver's <i>age</i>", "The car"
FEATURES = {"age": {"label": AGE}, "power": {"label": "Power", "group": CAR}, "value": {"group": CAR}}
REASONS = {
    AGE: ["age"],
    CAR: ["power", "value"],
    "male": ["male"],
    "limit": ["limit"],
    "has_injury": ["has_injury"],
}
N_LAPSED, N_NEW = 100, 60
TWICE, UNLIKE = 200, 201  # Ids on two rows: the same but for exposure, and of two ages.


def a_year_on(earlier):
    rng, n = np.random.default_rng(1), len(earlier)
    has_injury = earlier.has_injury ^ (rng.random(n) < 0.15)
    book = earlier.assign(
        age=earlier.age + (earlier.id % 5 > 0),
        power=earlier.power.mask(rng.random(n) < 0.2, 1.1),
        value=earlier.value.mask(rng.random(n) < 0.2, 0.0),
        has_injury=has_injury,
        limit=earlier.limit.mask(rng.random(n) < 0.2).fillna(4.5).where(has_injury),
    )
    new = covered_book(5, N_NEW).assign(id=lambda rows: rows.id + 10_000)
    odd = book.iloc[[TWICE, UNLIKE, 0]].assign(id=[TWICE, UNLIKE, None], exposure=0.25)
    odd.loc[UNLIKE, "age"] += 9
    book = pd.concat([book[N_LAPSED:], new, odd.astype({"id": "Int64"})], ignore_index=True)
    number = book.id.fillna(0).astype(int)
    kept = {BROKER: np.array(["Nord", "=Süd", None])[number // 7 % 3], "fleet": number % 3}
    return book.assign(
        **kept, since=(pd.Timestamp("2025-01-01") + pd.to_timedelta(number, "D")).dt.date, price=0.7
    )


def run_a_year_on(covers):
    """Return a copy of `covers` that also has the run `next`."""
    own = covers.with_own_output("a year on")
    own.next_book, own.refitted = a_year_on(covers.book), train_tweedie(covers.book, rounds=30)
    covers.registry.add("refitted_injury", own.refitted, "lightgbm")
    coverages = covers.settings["coverages"]
    coverages[INJURY]["premium"]["model"] = "models:/refitted_injury/1"
    own.sections = {
        "portfolio": covers.settings["portfolio"] | {"keep": KEEP},
        "coverages": coverages,
        "loadings": [{"name": "large losses", "factor": 1.1}, *LOADINGS[2:]],
        "features": FEATURES,
        "relativities": {"glm": False},
        "drift": {"split_bridge": False},
        "renewal": {},
    }
    own.path = own.config("a year on", own.next_book, **own.sections)
    own.outcome = succeed("run", own.path, "--run-id", "next")
    return own


def todays_premium(own, rows):
    damage = next(iter(own.premiums(rows).values()))
    return damage + rows.has_injury.to_numpy() * own.refitted.predict(rows[TWEEDIE])


def todays_price(premium, rows):
    return np.maximum(1.1 * premium / (1 - rows.commission_rate.to_numpy()), 900)


def by_reason(values):
    frame = pd.DataFrame(values, columns=NAMES)
    return pd.DataFrame({reason: frame[members].sum(axis=1) for reason, members in REASONS.items()})
