"""The `drift` section."""

from pydantic import Field

from mshap_spark.config.base import Text
from mshap_spark.config.sections import AnalysisConfig


class DriftConfig(AnalysisConfig):
    approved_run: Text | None = None
    max_change: float = Field(default=0.05, gt=0)
    max_approved_change: float = Field(default=0.15, gt=0)
    max_psi: float = Field(default=0.25, gt=0)
    min_ndcg: float = Field(default=0.9, ge=0, le=1)
    max_claims_change: float = Field(default=0.1, gt=0)
    split_bridge: bool = True
    fail_on_alert: bool = False

    def runs_to_keep(self) -> dict[str, str]:
        return {self.approved_run: "approved"} if self.approved_run else {}

    def runs_required(self) -> dict[str, str]:
        return {self.approved_run: "drift.approved_run"} if self.approved_run else {}
