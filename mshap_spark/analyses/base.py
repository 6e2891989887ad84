"""How an analysis declares itself.

An analysis is a folder. Its `__init__.py` makes one `Analysis` from `config.py` and `tables.py`, which import
no Spark. `stage.py` defines STAGE and `section.py` defines SECTION. Those two are imported only when needed,
so that reading a config, or starting a worker, stays quick.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

from mshap_spark.analyses.common.coverage_config import ByCoverage
from mshap_spark.config import AnalysisConfig, Config
from mshap_spark.parts import TOTAL
from mshap_spark.storage.table import Table

if TYPE_CHECKING:
    from mshap_spark.analyses.report_section import ReportSection
    from mshap_spark.runs.results import Results
    from mshap_spark.runs.stage import Stage


@dataclass(frozen=True)
class Analysis:
    name: str  # Of its config key and of its stage.
    package: str  # The folder's `__name__`.
    config: type[AnalysisConfig]  # The keys under its name.
    tables: tuple[Table, ...]  # Each gets a `latest_` view, and is pruned with its run.
    is_optional: bool = True  # If so, it runs only when the config has its key.
    example: str = "{}"  # The smallest valid YAML for its key, shown in errors.
    after: tuple[str, ...] = ()  # Every analysis that it could need. They run before it.
    needs: Callable[[Config], tuple[str, ...]] = lambda _: ()  # Those of them that it needs with this config.

    def __post_init__(self) -> None:
        # Publishing clears the rows of every table whose analysis has not run.
        assert all(table.analysis == self.name for table in self.tables), "A table must name its analysis."

    @property
    def stage(self) -> "Stage":
        from mshap_spark.analyses.common.by_coverage import by_coverage

        stage = import_module(f"{self.package}.stage").STAGE
        return by_coverage(stage, self.config, self.tables) if issubclass(self.config, ByCoverage) else stage

    def results_in(self, results: "Results") -> dict[str, "Results"]:
        """Return the results that the section is shown for, each with a label if the run has several.

        An optional analysis is shown for the total and for each coverage, where it has any rows.
        """
        if not (results.record.state.coverages and issubclass(self.config, ByCoverage)):
            return {"": results}
        small = [table for table in self.tables if table.is_in_report]
        every = {TOTAL: results} | results.coverages
        return {name: each for name, each in every.items() if any(map(each.has, small))}

    @property
    def section(self) -> "ReportSection":
        return import_module(f"{self.package}.section").SECTION
