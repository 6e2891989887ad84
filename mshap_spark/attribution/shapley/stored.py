"""A fit as shapley_fits holds it: plain arrays and Parquet in a zip file, so that reading it runs no code."""

import io
import json
from typing import Any

import numpy as np
import pandas as pd

from mshap_spark.attribution.shapley.background import Background
from mshap_spark.attribution.shapley.estimator import Estimator, Fit
from mshap_spark.attribution.shapley.surrogate import Surrogate
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.runs.records import Record
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.rows import Wanted
from mshap_spark.storage.tables import SHAPLEY_FITS
from mshap_spark.trees.forest import Forest


def as_bytes(fit: Fit) -> bytes:
    background, file = fit.background, io.BytesIO()
    arrays: dict[str, Any] = {
        "frame": np.frombuffer(background.frame.to_parquet(index=False), np.uint8),
        "weights": background.weights,
        "prices": background.prices,
        "levels": json.dumps(fit.levels),
        "blend": fit.blend,
    }
    for k, forest in enumerate(fit.surrogate or ()):
        arrays |= {f"{name} {k}": each for name, each in forest._asdict().items()}
    np.savez_compressed(file, **arrays)
    return file.getvalue()


def from_bytes(data: bytes) -> Fit:
    with np.load(io.BytesIO(data), allow_pickle=False) as file:
        arrays = {name: each if each.ndim else each.item() for name, each in file.items()}
    frame = pd.read_parquet(io.BytesIO(arrays["frame"].tobytes()))
    forests = (Forest(*(arrays[f"{name} {k}"] for name in Forest._fields)) for k in range(2))
    surrogate = Surrogate(*forests) if "roots 0" in arrays else None
    background = Background(frame, arrays["weights"], arrays["prices"], is_in_order=True)
    return Fit(background, json.loads(arrays["levels"]), surrogate, arrays["blend"])


def stored_estimator(lake: Lake, record: Record, book: Portfolio) -> Estimator | None:
    """Return the estimator of a run, or of one coverage of it, for a book that has its models.

    There is none under mSHAP, or for a coverage that nobody bought.
    """
    fit = stored_fit(lake, record)
    return fit and Estimator.of(book.parts_for(fit.background.frame), fit)


def stored_fit(lake: Lake, record: Record) -> Fit | None:
    if record.state.shapley_start is None:
        return None
    [data] = record.fetch(lake, SHAPLEY_FITS, Wanted(columns=["fit"]))["fit"].to_pylist()
    return from_bytes(data)
