"""The checks that go to validation_log."""

from collections.abc import Iterable
from dataclasses import dataclass

from mshap_spark.arrays import Vector
from mshap_spark.errors import GateError
from mshap_spark.models.own import TOLERANCE, gaps
from mshap_spark.models.part import Part

REBUILD_TOLERANCE = TOLERANCE


@dataclass(frozen=True)
class Check:
    """A measured value, which passes when it is at most the threshold, unless `outcome` has the verdict."""

    check: str
    value: float | None
    threshold: float | None
    message: str
    blocking: bool = True
    part: str | None = None
    feature: str | None = None
    outcome: bool | None = None

    @property
    def passed(self) -> bool:
        if self.value is None or self.threshold is None:
            return bool(self.outcome)
        return bool(self.value <= self.threshold)  # False for NaN.


def enforce(checks: Iterable[Check]) -> None:
    """Raise if any blocking check failed."""
    if failures := [
        f"{check.check}: {check.message}" for check in checks if check.blocking and not check.passed
    ]:
        raise GateError("\n".join(failures))


def rebuilds_prediction(role: str, part: Part, margins: Vector, predicted: Vector) -> Check:
    """Compare base plus SHAP with the library's own prediction, never with the trees as we parsed them."""
    errors = gaps(part.link, margins, predicted)
    worst = float(errors.max())
    scale = "relative" if part.link == "identity" else f"on the {part.link} scale"
    message = f"{part.title}: base plus SHAP is within {worst:.1e} ({scale}) of its own prediction"
    message += f" on {len(errors):,} policies."
    if not worst <= REBUILD_TOLERANCE:
        message += (
            f" The limit is {REBUILD_TOLERANCE:.0e}, "
            "so these values would explain another price than the model's."
        )
    return Check("rebuilds_prediction", worst, REBUILD_TOLERANCE, message, part=role)
