"""Serverless Spark is Spark Connect, which treats a frame with no rows differently from a classic session."""

import os
import subprocess
import sys

from deltalake import DeltaTable

from tests.bundle import ROOT

CLIENT = """
import sys
from mshap_spark.analyses.drift.tables import DRIFT
from mshap_spark.spark.session import get_spark
from tests.frozen import lake_at

lake = lake_at(get_spark(), path=sys.argv[1])
lake.create_tables([DRIFT])
for run_id, rows in ("kept", [{"value": 1.0}]), ("repeated", [{"value": 2.0}]), ("repeated", []):
    lake.replace(DRIFT, lake.small_frame(DRIFT, rows), run_id)
"""


def test_a_repeat_with_no_rows_clears_the_earlier_attempts_rows(connect_url, tmp_path):
    environment = os.environ | {"SPARK_REMOTE": connect_url}
    subprocess.run([sys.executable, "-c", CLIENT, tmp_path], env=environment, cwd=ROOT, check=True)
    left = DeltaTable(tmp_path / "drift").to_pandas(engine="datafusion")
    assert (list(left.run_id), list(left.value)) == (["kept"], [1.0])
