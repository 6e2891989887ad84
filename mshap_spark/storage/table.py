"""How a table is declared."""

from dataclasses import dataclass
from typing import Any, NamedTuple


class Field(NamedTuple):
    name: str
    type: str
    comment: str
    since: int = 1  # The format that added it. A new column goes last.


@dataclass(frozen=True)
class Table:
    name: str
    comment: str
    fields: tuple[Field, ...]
    analysis: str | None = None  # The stage that fills it, if a run can be complete without that stage.
    on_demand: bool = False  # Few configs fill it, so a folder gets it with its first rows.
    since: int = 1  # The format that added it.
    in_report: bool | None = None  # By default, the report reads every table that is not per policy.

    @property
    def is_per_policy(self) -> bool:
        """Such a table names policies, so `prune` drops an old run's rows from it."""
        return "policy_id" in self.columns

    @property
    def columns(self) -> list[str]:
        return [field.name for field in self.fields]


RUN_ID = Field("run_id", "string", "The run that wrote the row")
PART = Field("part", "string", "frequency, severity or premium")
FEATURE = Field("feature", "string", "The portfolio's column")
POLICY = (
    RUN_ID,
    Field("policy_id", "string", "The id column as text, or the row's number from 1; may repeat"),
    Field("exposure", "double", "Years; 1 when no exposure column is configured"),
)
PART_PRICES = (
    Field("frequency", "double", "Expected claims in a year"),
    Field("severity", "double", "Expected cost of a claim"),
)
PRICES = (*PART_PRICES, Field("premium", "double", "Risk premium for a year: frequency times severity"))


def optional_table(analysis: str, name: str, comment: str, *fields: Field, **options: Any) -> Table:
    """Declare a table of an optional analysis."""
    return Table(name, comment, fields, analysis, on_demand=True, **options)
