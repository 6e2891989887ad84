"""Read a batch of part_shap: its SHAP values, prices and weights."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.attribution.premium import Allocation
from mshap_spark.parts import FREQUENCY, PREMIUM, is_per_claim, parts_of, premium_of, shap_column
from mshap_spark.spark.batches import matrix, vector
from mshap_spark.stats.level_means import claim_weights, exposure_weights


def shap_in(batch: pa.RecordBatch, parts: Iterable[str]) -> dict[str, Matrix]:
    return {part: matrix(batch, shap_column(part)) for part in parts}


def premium_in(batch: pa.RecordBatch, parts: Iterable[str]) -> Vector:
    return premium_of(vector(batch, part) for part in parts)


def weights_in(batch: pa.RecordBatch, mean_by: str) -> Vector:
    """Return each policy's weight in the book's mean, as `attribution.mean` defines it."""
    return vector(batch, "exposure") if mean_by == "exposure" else np.ones(len(batch))


class Effect(NamedTuple):
    """A batch's contributions, weights and prices, for one part or for the premium."""

    contributions: Matrix
    weights: Vector
    price: Vector


@dataclass(frozen=True)
class Effects:
    """Turns rows of part_shap into contributions, on the scale on which they are averaged by level.

    That is the log scale where every link allows it, and the response scale otherwise.
    """

    links: Mapping[str, str]  # By part.
    settled: Allocation | None  # None before `combine`. Contributions on the log scale do not need it.

    @property
    def allocation(self) -> Allocation:
        assert self.settled is not None
        return self.settled

    def is_log(self, part: str) -> bool:
        return all(self.links[each] == "log" for each in parts_of(part))

    def method(self, part: str) -> str:
        if self.is_log(part):
            return "log_shap"
        return "mshap" if part == PREMIUM else "response_shap"

    def start(self, part: str) -> float | None:
        """Return the price that response-scale contributions add to, or None if they are logs."""
        if self.is_log(part):
            return None
        if part == PREMIUM:
            return self.allocation.expected_value
        return self.allocation.product.scales[part].base

    def of(self, batch: pa.RecordBatch) -> dict[str, Effect]:
        shap, exposure = shap_in(batch, self.links), vector(batch, "exposure")
        years = exposure_weights(exposure)
        claims = claim_weights(vector(batch, "claim_count"), exposure * vector(batch, FREQUENCY))
        return {
            part: Effect(
                self._contributions(part, shap),
                claims if is_per_claim(part) else years,
                premium_in(batch, parts_of(part)),
            )
            for part in (*self.links, PREMIUM)
        }

    def _contributions(self, part: str, shap: Mapping[str, Matrix]) -> Matrix:
        if self.is_log(part):
            return reduce(np.add, (shap[each] for each in parts_of(part)))
        if part == PREMIUM:  # As `combine` wrote them. Ids may repeat, so its table cannot be joined.
            return self.allocation.contributions(shap)
        return self.allocation.product.scales[part].contributions(shap[part])
