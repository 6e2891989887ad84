"""The `gates` section."""

from typing import Any

from pydantic import ConfigDict, Field

from mshap_spark.config.base import Section, Text


class Expectation(Section):
    """An expectation from Great Expectations. Its arguments go beside `type`, or under `kwargs`."""

    model_config = ConfigDict(extra="allow")

    type: Text
    blocking: bool = True
    kwargs: dict[str, Any] = Field(default={})

    @property
    def arguments(self) -> dict[str, Any]:
        return self.kwargs | (self.model_extra or {})

    @property
    def columns(self) -> list[str]:
        """The columns whose values it reads."""
        arguments = self.arguments
        listed = arguments.get("column_list") if not self.type.startswith("expect_table") else None
        single = [arguments[key] for key in ("column", "column_A", "column_B") if key in arguments]
        return list(map(str, [*single, *(listed if isinstance(listed, list) else [])]))


class GatesConfig(Section):
    max_unseen_share: float = Field(default=0.05, ge=0, le=1)
    max_days_late: int = Field(default=5, ge=0)
    max_shapley_error: float | None = Field(default=None, gt=0, lt=1)
    expectations: list[Expectation] = Field(default=[], max_length=1_000)
