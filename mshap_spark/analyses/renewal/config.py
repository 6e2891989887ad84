"""The `renewal` section."""

from pydantic import Field

from mshap_spark.config import AnalysisConfig, Config
from mshap_spark.config.base import Text


class RenewalConfig(AnalysisConfig):
    against_run: Text | None = None
    permutations: int = Field(default=100, ge=2, le=10_000)  # Two are the fewest that give a standard error.

    def check_against(self, config: Config) -> None:
        if config.portfolio.id is None:
            raise ValueError(
                "renewal finds each policy in the earlier run by its id, so portfolio.id must name a column"
            )

    def runs_to_keep(self) -> dict[str, str]:
        return {self.against_run: "renewals start from it"} if self.against_run else {}

    def runs_required(self) -> dict[str, str]:
        return {self.against_run: "renewal.against_run"} if self.against_run else {}
