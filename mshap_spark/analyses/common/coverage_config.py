"""The base of an optional analysis's section: which coverages it runs on."""

from typing import Annotated, ClassVar

from pydantic import Field

from mshap_spark.config.levels import ONE_OR_LIST, Names
from mshap_spark.config.sections import AnalysisConfig, Config
from mshap_spark.parts import TOTAL, in_coverage


class ByCoverage(AnalysisConfig):
    """Its stage is written for one book. `common.by_coverage` runs it on each coverage."""

    key: ClassVar[str]  # The analysis's name.

    coverages: Annotated[Names, Field(min_length=1), ONE_OR_LIST] | None = (
        None  # By default, all that can be.
    )

    def obstacle(self, config: Config) -> str | None:
        """Say why the analysis cannot run on a book. If `config` has coverages, the book is their total."""
        return None

    def obstacles(self, config: Config) -> dict[str | None, str | None]:
        """Return the coverages that are asked for, each with any obstacle. None is the total."""
        found = {}
        for typed in self.coverages or [*config.coverages, TOTAL]:
            name = config.coverage_named(f"{self.key}.coverages", typed)
            narrow = config.of_coverage(name)
            cause = narrow.section(type(self)).obstacle(narrow)
            found[name] = cause and in_coverage(name, cause)
        return found

    def check_against(self, config: Config) -> None:
        is_plain = not (config.coverages or self.coverages)
        causes = [self.obstacle(config)] if is_plain else list(self.obstacles(config).values())
        if all(causes) or (self.coverages and any(causes)):
            raise ValueError(next(filter(None, causes)))
