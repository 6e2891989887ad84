"""Our TreeSHAP beside XGBoost's `pred_contribs` on the freMTPL2 frequency model, one thread each.

MSHAP_DATA_DIR=... python -m benchmarks.kernel
"""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import xgboost

from examples.fremtpl2 import FEATURES, read_book, train_frequency
from mshap_spark import load_part

OUR_ROWS, PEER_ROWS, ROUNDS = 100_000, 4_000, 3
TOLERANCE = 1e-5


def microseconds_a_row(work: Callable[[pd.DataFrame], object], rows: pd.DataFrame) -> float:
    """Take the process's CPU time, which a second thread could not hide in."""
    began = time.process_time()
    work(rows)
    return (time.process_time() - began) / len(rows) * 1e6


def main() -> None:
    if "MSHAP_DATA_DIR" not in os.environ:
        sys.exit("Point MSHAP_DATA_DIR at the folder that holds freMTPL2freq and freMTPL2sev.")
    book, _ = read_book(Path(os.environ["MSHAP_DATA_DIR"]))
    booster = train_frequency(book)
    booster.set_param("nthread", 1)
    part = load_part(booster, exposure_as="offset")
    rows = book[FEATURES].drop_duplicates().sample(OUR_ROWS, random_state=0)

    def peer(frame: pd.DataFrame, contributions: bool = True) -> np.ndarray:
        data = xgboost.DMatrix(frame, base_margin=np.zeros(len(frame)), enable_categorical=True, nthread=1)
        return booster.predict(data, pred_contribs=contributions)

    gap = np.abs(
        part.shap_values(rows[:PEER_ROWS]) - peer(rows[:PEER_ROWS])[:, :-1]
    ).max()  # Also the warm-up.
    contenders = (part.shap_values, rows), (peer, rows[:PEER_ROWS]), (lambda frame: peer(frame, False), rows)
    timings = [[microseconds_a_row(*contender) for contender in contenders] for _ in range(ROUNDS)]
    ours, theirs, predict = np.median(timings, axis=0)

    print(f"XGBoost {xgboost.__version__}, numba {numba.__version__}; 300 trees of depth 6; distinct rows")
    print(f"  Part.shap_values  {ours:8.1f} µs a row")
    print(f"  pred_contribs     {theirs:8.1f} µs a row: {theirs / ours:.0f} times ours")
    print(f"  predict           {predict:8.1f} µs a row: ours is {ours / predict:.1f} times that")
    print(f"  Largest difference in values: {gap:.1e}")
    if not gap <= TOLERANCE:
        sys.exit(f"The values differ by more than {TOLERANCE}.")


if __name__ == "__main__":
    main()
