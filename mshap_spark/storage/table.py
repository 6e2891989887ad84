"""How a table is declared."""

from collections.abc import Iterable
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
    # Rows with a `coverage` are that coverage's own, and the others are the total's. If this is set, the
    # total has them all.
    spans_coverages: bool = False
    holds_policies: bool = False  # It has policies' features, though not their ids.
    views: tuple[tuple[str, str], ...] = ()  # More views of it, each a name and a query. See `views`.

    @property
    def is_per_policy(self) -> bool:
        """Such a table holds policies, so `prune` drops an old run's rows from it."""
        return self.holds_policies or "policy_id" in self.columns

    @property
    def is_in_report(self) -> bool:
        return not self.is_per_policy if self.in_report is None else self.in_report

    @property
    def is_by_coverage(self) -> bool:
        """Whether the total and each coverage have rows of their own."""
        return "coverage" in self.columns and not self.spans_coverages

    @property
    def by_feature(self) -> list[Field]:
        """The columns of a per-policy table that are arrays in the order of runs.feature_names."""
        arrays = [field for field in self.fields if field.type.startswith("array") and field is not KEPT]
        return arrays if self.is_per_policy else []

    @property
    def columns(self) -> list[str]:
        return [field.name for field in self.fields]

    def schema_of(self, names: Iterable[str]) -> str:
        """Return the schema of some columns, as Spark takes it for a UDF."""
        types = {field.name: field.type for field in self.fields}
        return ", ".join(f"{name} {types[name]}" for name in names)


RUN_ID = Field("run_id", "string", "The run that wrote the row")
PART = Field("part", "string", "frequency, severity or premium")
COVERAGE = Field("coverage", "string", "The coverage; null for the total, and in a book that names none", 2)
FEATURE = Field("feature", "string", "The portfolio's column")
LEVEL_LABEL = Field("level_label", "string", "The level for people: a band of whole numbers reads 18–21", 2)
POLICY = (
    RUN_ID,
    Field("policy_id", "string", "The id column as text, or the row's number from 1; may repeat"),
    Field("exposure", "double", "Years; 1 when no exposure column is configured"),
)
KEPT = Field("kept_values", "array<string>", "The columns under portfolio.keep, by runs.kept_names", 2)
PART_PRICES = (
    Field("frequency", "double", "Expected claims in a year; null unless the premium has two parts"),
    Field("severity", "double", "Expected cost of a claim; null likewise"),
)
ALL_PRICES = (*PART_PRICES, Field("premium", "double", "Risk premium for a year, before any loadings"))


def optional_table(
    analysis: str,
    name: str,
    comment: str,
    *fields: Field,
    keeps: bool = False,
    later: Iterable[Field] = (),
    **options: Any,
) -> Table:
    """Declare a table that has rows for each coverage, and is made with its first. Format 2 added `later`."""
    last = (COVERAGE, KEPT) if keeps else (COVERAGE,)
    added = (each._replace(since=2) for each in later)
    return Table(name, comment, (*fields, *last, *added), analysis, on_demand=True, **options)
