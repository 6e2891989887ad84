"""Makes frozen.tar.gz: three weeks of a synthetic book, two models, and the tables that format 1 wrote.

It must run on the release itself, commit 7387e67, so a later release never makes it again:

    git archive --prefix release/ 7387e67 | tar -x -C /tmp
    PYTHONPATH=/tmp/release python tests/releases/format-1/make.py
"""

import json
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
import xgboost

from mshap_spark.lake.views import definitions

HERE, WORK = Path(__file__).resolve().parent, Path("/tmp/format-1")
FREQUENCY, SEVERITY = ["age", "area", "female"], ["age", "value", "area"]
RUNS = {  # The day, the share of young drivers, more arguments and the exit status.
    "week1": ("2026-01-05", 0.2, [], 0),
    "week2": ("2026-01-12", 0.3, [], 0),
    "week3": ("2026-01-19", 0.9, ["--var", "strict=true"], 3),  # Its drift gate fails.
}


def make_book(seed, young, n=600):
    rng = np.random.default_rng(seed)
    book = pd.DataFrame(
        {
            "policy_id": np.arange(1, n + 1),
            "exposure": rng.choice([0.5, 1.0], n),
            "age": np.where(rng.random(n) < young, rng.integers(18, 30, n), rng.integers(30, 70, n)),
            "area": pd.Categorical(rng.choice(list("ABC"), n), list("ABC")),
            "female": rng.integers(0, 2, n),
            "value": np.where(rng.random(n) < 0.05, np.nan, rng.integers(5, 30, n)),
        }
    )
    is_young, is_city = book.age < 30, book.area == "C"
    rate = 0.5 * np.exp(0.5 * is_young + 0.3 * is_city + 0.6 * (is_young & is_city) - 0.2 * book.female)
    claims = rng.poisson(rate * book.exposure)
    mean_cost = 500 * np.exp(0.04 * book.value.fillna(15) + 0.3 * is_young)
    return book.assign(claim_count=claims, claim_amount=rng.gamma(4 * claims, mean_cost / 4).round(2))


def save_models(book):
    offset = np.log(book.exposure)
    data = xgboost.DMatrix(book[FREQUENCY], book.claim_count, base_margin=offset, enable_categorical=True)
    xgboost.train({"objective": "count:poisson", "max_depth": 2}, data, 25).save_model(
        WORK / "frequency.json"
    )
    claims = book[book.claim_count > 0]
    data = lightgbm.Dataset(
        claims[SEVERITY], claims.claim_amount / claims.claim_count, weight=claims.claim_count
    )
    settings = {"objective": "gamma", "num_leaves": 4, "learning_rate": 0.3, "verbose": -1}
    lightgbm.train(settings, data, 12).save_model(WORK / "severity.txt")


def main():
    WORK.mkdir()
    shutil.copy(HERE / "config.yml", WORK)
    save_models(make_book(0, 0.25, 5_000))
    for seed, (run_id, (day, young, more, status)) in enumerate(RUNS.items(), 1):
        make_book(seed, young).to_parquet(path := WORK / f"{day}.parquet", index=False)
        os.utime(path, (pd.Timestamp(day).timestamp(),) * 2)
        command = [
            sys.executable,
            "-m",
            "mshap_spark",
            "run",
            "config.yml",
            "--run-id",
            run_id,
            "--as-of",
            day,
        ]
        assert subprocess.run([*command, *more], cwd=WORK).returncode == status
    views = definitions(lambda table: f"SCHEMA.{table.name}")  # What it creates when the output is a schema.
    (WORK / "views.json").write_text(json.dumps(views))

    def kept(member):
        member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
        return None if "mlflow.db" in member.name or "mlruns" in member.name else member

    with tarfile.open(HERE / "frozen.tar.gz", "w:gz") as archive:
        archive.add(WORK, ".", filter=kept)


if __name__ == "__main__":
    main()
