"""The demo's book and rates as they were a year ago, so that its policies have a renewal to explain."""

import os
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from mshap_spark.config.days import today
from mshap_spark.demo.book import AREA, make_book
from mshap_spark.demo.project import train_frequency

RUN_ID = "last-year"
CLAIMANT = "55"  # A policy that lost its discount.
AREA_F_THEN = 0.85  # Last year's claim frequency in area F, as a share of today's.


def a_year_ago(book: pd.DataFrame, seed: int = 1) -> pd.DataFrame:
    """Step a book back a year. Some of its policies were not yet written, and some others have lapsed."""
    rng, n = np.random.default_rng(seed), len(book)
    ncd, age = book["ncd_years"], book["driver_age"] - 1
    lost_years = (ncd <= 3) & (rng.random(n) < 0.2)  # A claim costs two years of no-claims discount.
    earlier = book.assign(
        driver_age=age,
        vehicle_age=(book["vehicle_age"] - 1).clip(lower=0),
        ncd_years=np.minimum(np.where(lost_years, ncd + 2, ncd - ((ncd < 5) & (ncd > 0))), age - 17),
        has_convictions=book["has_convictions"] & (rng.random(n) < 0.8),
        area=book["area"].mask(rng.random(n) < 0.04, rng.choice(list(AREA), n)),
    )
    lapsed = make_book(n // 12, seed).assign(policy_id=lambda rows: rows["policy_id"] + n)
    return pd.concat([earlier[(age >= 18) & (rng.random(n) > 0.08)], lapsed], ignore_index=True)


def write_last_year(config: Path) -> tuple[Path, date]:
    """Write last year's book, frequency model and config beside today's. Return the config and its day."""
    folder, book, day = config.parent, make_book(), today() - timedelta(days=365)
    a_year_ago(book).to_parquet(portfolio := folder / "last-year.parquet", index=False)
    saved = datetime(day.year, day.month, day.day, tzinfo=UTC).timestamp()
    os.utime(portfolio, (saved, saved))  # A run for a past day refuses a file that was saved since.
    claims = book["claim_count"] * np.where(book["area"] == "F", AREA_F_THEN, 1)
    train_frequency(book.assign(claim_count=claims)).save_model(folder / "last-year-frequency.json")
    settings = yaml.safe_load(config.read_text("utf-8"))
    settings["portfolio"]["path"], settings["frequency"]["model"] = portfolio.name, "last-year-frequency.json"
    settings |= {"report": {"log": False}}
    settings.pop("performance", None)
    (path := folder / "last-year.yml").write_text(yaml.safe_dump(settings, sort_keys=False), "utf-8")
    return path, day
