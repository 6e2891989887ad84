"""Read a batch of part_shap: its SHAP values, prices and weights."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mshap_spark.arrays import Matrix, Vector
from mshap_spark.attribution.premium import Allocation
from mshap_spark.attribution.total import Total
from mshap_spark.parts import (
    FREQUENCY,
    PREMIUM,
    SHAPLEY,
    is_per_claim,
    parts_of,
    premium_of,
    rated_parts,
    shap_column,
)
from mshap_spark.spark.batches import matrix, vector
from mshap_spark.stats.level_means import claim_weights, exposure_weights


def shap_in(batch: pa.RecordBatch, parts: Iterable[str]) -> dict[str, Matrix]:
    return {part: matrix(batch, shap_column(part)) for part in parts}


def premium_in(batch: pa.RecordBatch, parts: Iterable[str]) -> Vector:
    return premium_of(vector(batch, part) for part in parts)


def weights_in(batch: pa.RecordBatch, mean_by: str) -> Vector:
    """Return each policy's weight in the book's mean, as `attribution.mean` defines it."""
    return vector(batch, "exposure") if mean_by == "exposure" else np.ones(len(batch))


def weighted_prices(batch: pa.RecordBatch, parts: Collection[str]) -> dict[str, tuple[Vector, Vector]]:
    """Return the weights and the prices of each part and of the premium. A total has no `parts`."""
    exposure = vector(batch, "exposure")
    expected = exposure * vector(batch, FREQUENCY) if FREQUENCY in parts else exposure
    years, claims = exposure_weights(exposure), claim_weights(vector(batch, "claim_count"), expected)
    return {
        part: (claims if is_per_claim(part) else years, premium_in(batch, parts_of(part, parts) or [PREMIUM]))
        for part in rated_parts(parts)
    }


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
    split_by: str = "mshap"  # attribution.method.

    @property
    def allocation(self) -> Allocation:
        assert self.settled is not None
        return self.settled

    @property
    def columns(self) -> list[str]:
        """The models' columns of part_shap."""
        return [*self.links, *map(shap_column, self._keys)]

    @property
    def _keys(self) -> list[str]:
        return [*self.links, *([SHAPLEY] if self.split_by == SHAPLEY else [])]

    @property
    def expected_value(self) -> float:
        return self.allocation.expected_value

    @property
    def base(self) -> float:
        """What `raw` starts from."""
        return self.allocation.product.base

    def in_money(self, batch: pa.RecordBatch) -> Matrix:
        """Return the contributions to the premium, as `attributions` has them."""
        return self.allocation.contributions(shap_in(batch, self._keys))

    def raw(self, batch: pa.RecordBatch) -> Matrix:
        """Return the same before α is shared."""
        return self.allocation.product.raw(shap_in(batch, self._keys))

    def prices(self, batch: pa.RecordBatch) -> dict[str, Vector]:
        return {part: vector(batch, part) for part in self.links}

    def is_log(self, part: str) -> bool:
        return all(self.links[each] == "log" for each in parts_of(part, self.links))

    def method(self, part: str) -> str:
        if self.is_log(part):
            return "log_shap"
        return self.split_by if part == PREMIUM else "response_shap"

    def start(self, part: str) -> float | None:
        """Return the price that response-scale contributions add to, or None if they are logs."""
        if self.is_log(part):
            return None
        if part == PREMIUM:
            return self.allocation.expected_value
        return self.allocation.product.scales[part].base

    def of(self, batch: pa.RecordBatch) -> dict[str, Effect]:
        shap, prices = shap_in(batch, self._keys), weighted_prices(batch, self.links)
        return {part: Effect(self._contributions(part, shap), *each) for part, each in prices.items()}

    def _contributions(self, part: str, shap: Mapping[str, Matrix]) -> Matrix:
        if self.is_log(part):
            return reduce(np.add, (shap[each] for each in parts_of(part, self.links)))
        if part == PREMIUM:  # As `combine` wrote them. Ids may repeat, so its table cannot be joined.
            return self.allocation.contributions(shap)
        return self.allocation.product.scales[part].contributions(shap[part])


@dataclass(frozen=True)
class TotalEffects:
    """`Effects` for a sum of coverages. It has only a premium, whose contributions are in currency."""

    settled: Total | None
    split_by: str

    @property
    def total(self) -> Total:
        assert self.settled is not None
        return self.settled

    @property
    def columns(self) -> list[str]:
        more = ["coverage_shapley"] if self.split_by == SHAPLEY else []
        return [PREMIUM, "model_prices", "model_shap", *more]

    @property
    def expected_value(self) -> float:
        return self.total.expected_value

    base = expected_value

    def in_money(self, batch: pa.RecordBatch) -> Matrix:
        return self.total.contributions(batch)

    raw = in_money

    def prices(self, batch: pa.RecordBatch) -> dict[str, Vector]:
        return {PREMIUM: vector(batch, PREMIUM)}

    def is_log(self, part: str) -> bool:
        return False

    def method(self, part: str) -> str:
        return self.split_by

    def start(self, part: str) -> float:
        return self.expected_value

    def of(self, batch: pa.RecordBatch) -> dict[str, Effect]:
        years = exposure_weights(vector(batch, "exposure"))
        return {PREMIUM: Effect(self.in_money(batch), years, vector(batch, PREMIUM))}
