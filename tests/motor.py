"""The book, models and finished run that the Spark tests share, and ways to look at an output."""

import contextlib
import copy
import io
import shutil
import sys
from dataclasses import dataclass
from unittest import mock

import numpy as np
import pandas as pd
import yaml
from deltalake import DeltaTable

from mshap_spark.cli.commands import main
from tests import xgb
from tests.books import small_book
from tests.oracles import from_log_scale, paper_mshap

FREQUENCY, SEVERITY = ["age", "area", "power", "zone"], ["value", "age", "area"]
AWKWARD = "Valeur `é`. [b]${x}"  # What the portfolio calls the model's `value`.
NAMES = [*FREQUENCY, AWKWARD]
DEFAULT_STAGES = ["start", "parts", "combine", "relativities", "drift", "publish"]
AWKWARD_RUN_ID = "scheduled__2026-10-05T06:00+00:00 é/'\\${x}"


@dataclass
class Outcome:
    status: int
    out: str
    err: str


def command(*arguments):
    """Call the real entry point in this process, so that it finds the shared SparkSession."""
    out, err, status = io.StringIO(), io.StringIO(), 0
    argv = mock.patch.object(sys, "argv", ["mshap-spark", *map(str, arguments)])
    with argv, contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main()
        except SystemExit as ended:
            status = ended.code or "SystemExit(0), which fails a Databricks task"
    return Outcome(status, out.getvalue(), err.getvalue())


def succeed(*arguments):
    outcome = command(*arguments)
    assert (outcome.status, "lacks its report" in outcome.err) == (0, False), outcome.err
    return outcome


def read_table(output, name, run_id=None):
    """Read with delta-rs, not Spark. Policies come in the order of their ids."""
    frame = DeltaTable(output / name).to_pandas(engine="datafusion")
    frame = frame if run_id is None else frame[frame.run_id == run_id]
    if "policy_id" in frame:
        frame = frame.sort_values("policy_id", key=lambda ids: ids.astype(float))
    return frame.reset_index(drop=True)


def of_today(demo, name):
    """Read the demo's rows but for last year's."""
    return read_table(demo / "out", name).query("run_id != 'last-year'").reset_index(drop=True)


class Motor:
    def __init__(self, folder, registry):
        self.folder, self.output, self.registry = folder, folder / "out", registry
        book = small_book(n=3_000)
        self.frequency = xgb.train(book, FREQUENCY, offset=True, rounds=30)
        self.severity = xgb.train(book, SEVERITY, "cost", objective="reg:gamma")
        registry.add("motor_frequency", self.frequency)
        registry.add("motor_severity", self.severity)
        book.loc[:5, "area"] = np.nan
        self.book = book
        self.portfolio = book.astype({"area": object, "zone": "int64"}).rename(columns={"value": AWKWARD})
        self.portfolio.loc[:5, "area"] = "=mars"  # Unseen, so priced as missing.
        self.portfolio["id"] = 1e7 + np.arange(len(book))  # A double, which Java would print as 1.0E7.
        self.portfolio["since"] = pd.Timestamp("2026-01-01")
        self.portfolio.to_parquet(folder / "policies.parquet")
        self.path = self.config("base", portfolio={"partitions": 1})
        self.outcome = succeed("run", self.path, "--run-id", "base")
        # As they are now, since any later run of these models changes them.
        shutil.copytree(self.output, folder / "base only")
        names = "motor_frequency", "motor_severity"
        self.model_tags = [registry.client.get_model_version(name, "1").tags for name in names]

    def with_own_output(self, name):
        """Return a Motor whose output holds the run `base` alone, whatever other tests have added here."""
        other = copy.copy(self)
        other.output = shutil.copytree(self.folder / "base only", self.folder / name)
        other.path = other.config(name, portfolio={"partitions": 1})
        return other

    def config(self, file, **changes):
        """Write a config: the base one, with sections updated. None removes a key."""
        settings = {
            "name": "motor",
            "portfolio": {
                "path": "policies.parquet",
                "id": "id",
                "exposure": "exposure",
                "claim_count": "claims",
            },
            "frequency": {
                "model": "models:/motor_frequency@champion",
                "exposure_as": "offset",
                "levels": xgb.levels_for(FREQUENCY),
            },
            "severity": {
                "model": "models:/motor_severity/1",
                "features": {"value": AWKWARD},
                "levels": xgb.levels_for(SEVERITY),
            },
            "output": {"path": self.output.name},
            "mlflow": {"tracking_uri": self.registry.uri},
            "report": {"log": False},
        }
        for key, change in changes.items():
            merged = settings.get(key, {}) | change if isinstance(change, dict) else change
            settings[key] = (
                {k: v for k, v in merged.items() if v is not None} if isinstance(change, dict) else merged
            )
        path = self.folder / f"{file}.yml"
        path.write_text(yaml.safe_dump(settings, default_style='"'))
        return path

    def table(self, name, run_id="base"):
        return read_table(self.output, name, run_id)

    def contribs(self):
        """XGBoost's own contributions for a year, laid out under NAMES with the base last."""
        a_year = xgb.matrix(self.book, FREQUENCY, base_margin=np.zeros(len(self.book)))
        frequency = self.frequency.predict(a_year, pred_contribs=True)
        severity = self.severity.predict(xgb.matrix(self.book, SEVERITY), pred_contribs=True)
        return np.insert(frequency, 4, 0, axis=1), np.insert(severity[:, [1, 2, 0, 3]], [2, 2], 0, axis=1)

    def expected(self, rule="absolute", weights=None, rows=slice(None)):
        """The contributions and the mean premium of a book of `rows`, from XGBoost and the paper alone."""
        (a, mu_f), (b, mu_g) = (from_log_scale(each[rows]) for each in self.contribs())
        return paper_mshap(a, b, mu_f, mu_g, rule, weights)

    def commits(self):
        return sorted(self.output.glob("*/_delta_log/*.json"))
