"""What one stage leaves for the next about each model and each coverage. It is kept in `runs.state`."""

from typing import Any

from pydantic import BaseModel

from mshap_spark.parts import Coverage
from mshap_spark.portfolio.places import Place


class ModelState(BaseModel):
    """A model that has no columns of its own in `runs`. The fields are those columns' endings."""

    model: str
    version: str
    link: str
    exposure_as: str
    base: float | None  # JSON has no NaN.
    shift: float | None = None


class CoverageState(BaseModel):
    """A coverage among its buyers. Most fields are those of a whole book's `Record` or `State`."""

    coverage: Coverage
    place: Place
    n_policies: int
    take_up: float = 1.0  # The buyers' share of the book's weight.
    expected_take_up: float = 1.0  # The same, or the reference run's.
    mean_premium: float | None = None
    expected_value: float | None = None
    alpha: float | None = None
    raw_means: dict[str, float] = {}
    shapley_start: float | None = None
    years: float | None = None
    means: dict[str, float] = {}
    against_expected: dict[str, float] = {}
    notes: dict[str, Any] = {}

    @property
    def has_buyers(self) -> bool:
        return self.n_policies > 0 and self.take_up > 0

    @property
    def book_premium(self) -> float:
        """What it adds to the book's mean premium."""
        return self.take_up * (self.mean_premium or 0.0)
