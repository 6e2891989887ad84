"""Audit `attributions`. Every row is read back, so this checks what was really written."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from mshap_spark.attribution.effects import weights_in
from mshap_spark.attribution.means import signed_sums
from mshap_spark.checks import Check
from mshap_spark.errors import policies_have
from mshap_spark.parts import PREMIUM
from mshap_spark.spark.batches import matrix, vector
from mshap_spark.spark.measures import Totals, totals
from mshap_spark.spark.scan import Measure, by_name

ADDS_UP_TOLERANCE = 1e-6


def audit(expected_value: float, mean_by: str) -> Measure[Totals]:
    """Measure whether each row adds up to its premium, and what each feature contributes overall."""

    def of_batch(batch: pa.RecordBatch) -> dict[str, Any]:
        premium, values = vector(batch, PREMIUM), matrix(batch, "contributions")
        size = np.maximum(np.abs(premium), max(abs(expected_value), 1e-300))
        gaps = np.abs(expected_value + values.sum(axis=1) - premium) / size
        return {
            "gap": np.where(np.isnan(gaps), np.inf, gaps).max(),
            "adding_up": (gaps <= ADDS_UP_TOLERANCE).sum(),
            "negative": (premium < 0).sum(),
            "signed": signed_sums(values, weights_in(batch, mean_by)),
        }

    return totals(of_batch, by_name("exposure", PREMIUM, "contributions"), highest=["gap"])


def audit_checks(found: Totals, n_policies: int) -> Iterator[Check]:
    n_adding_up = int(found["adding_up"][0])
    gap = float(found["gap"][0])
    negative = int(found["negative"][0])
    message = (
        f"The contributions add up to the premium for {n_adding_up:,} of {n_policies:,} policies; "
        f"the largest relative gap is {gap:.1e}."
    )
    rows_lost = n_adding_up != n_policies and gap <= ADDS_UP_TOLERANCE
    yield Check("adds_up_to_premium", math.inf if rows_lost else gap, ADDS_UP_TOLERANCE, message)
    yield Check(
        "negative_premiums", negative, 0, f"{policies_have(negative)} a premium below zero.", blocking=False
    )
