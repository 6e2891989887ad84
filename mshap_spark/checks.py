"""A check's result, as validation_log holds it, and the gate that enforces the blocking ones."""

from collections.abc import Iterable
from dataclasses import dataclass

from mshap_spark.errors import GateError
from mshap_spark.parts import split_role


@dataclass(frozen=True)
class Check:
    """A measured value, which passes if it is at most the threshold. If either is None, `outcome` decides."""

    check: str
    value: float | None
    threshold: float | None
    message: str
    blocking: bool = True
    part: str | None = None
    feature: str | None = None
    outcome: bool | None = None
    coverage: str | None = None

    def __post_init__(self) -> None:
        if self.part and (role := split_role(self.part))[0]:  # `part` may be given as a model's role.
            object.__setattr__(self, "coverage", role[0])
            object.__setattr__(self, "part", role[1])

    @property
    def passed(self) -> bool:
        if self.value is None or self.threshold is None:
            return bool(self.outcome)
        return bool(self.value <= self.threshold)  # False for NaN.


def enforce(checks: Iterable[Check]) -> None:
    """Raise if any blocking check failed."""
    failures = [f"{check.check}: {check.message}" for check in checks if check.blocking and not check.passed]
    if failures:
        raise GateError("\n".join(failures))
