from mshap_spark.config import AnalysisConfig


class DearConfig(AnalysisConfig):
    above: float
    max_share: float = 0.01
