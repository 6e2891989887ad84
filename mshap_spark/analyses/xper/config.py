"""The `xper` section."""

from typing import Any, Literal, Self

from pydantic import Field, FiniteFloat, field_validator, model_validator

from mshap_spark.analyses.common.coverage_config import ByCoverage
from mshap_spark.config.base import Seed, Text
from mshap_spark.config.sections import Config
from mshap_spark.errors import closest
from mshap_spark.parts import KINDS, PREMIUM, rated_parts

AT_A_THRESHOLD = "accuracy", "sensitivity", "specificity"
_ANY_PART = "poisson_deviance", "tweedie_deviance", "mse", "mae", "r2", "gini"
_METRICS = {
    "frequency": (*_ANY_PART, "auc", "brier", *AT_A_THRESHOLD),
    "severity": (*_ANY_PART, "gamma_deviance"),
    "premium": (*_ANY_PART, "auc", *AT_A_THRESHOLD),
}
_ERRORS = "poisson_deviance", "gamma_deviance", "tweedie_deviance", "mse", "mae", "brier"


def sign_of(metric: str) -> int | None:
    """Return +1 if higher is better, −1 if lower is, and None for a function of the user's own."""
    if not any(metric in names for names in _METRICS.values()):
        return None
    return -1 if metric in _ERRORS else 1


class XperConfig(ByCoverage):
    key = "xper"

    part: Literal["frequency", "severity", "premium"] = "frequency"
    metric: Any = None  # A name or, from Python, a function.
    power: float | None = Field(None, gt=1, lt=2)
    threshold: FiniteFloat | None = None
    method: Literal["auto", "exact", "sampled"] = "auto"
    permutations: int | None = Field(None, ge=2, le=1_000)  # Two are the fewest that give a standard error.
    segments: int = Field(4, ge=1, le=12)
    two_step: bool = False
    compare_run: Text | None = None
    seed: Seed = 0

    @property
    def title(self) -> str:
        """The metric, as the tables name it."""
        if callable(self.metric):
            return getattr(self.metric, "__name__", type(self.metric).__name__)
        return self.metric or f"{KINDS[self.part].family}_deviance"

    def within(self, config: Config) -> Self:
        """Return the settings for a book. If it has no frequency, the default part is the premium."""
        is_named = "part" in self.model_fields_set
        return self if is_named or self.part in config.parts else self.model_copy(update={"part": PREMIUM})

    def obstacle(self, config: Config) -> str | None:
        own, whose = self.within(config), "the total" if config.coverages else "a single model"
        if own.part not in rated_parts(config.parts):
            return f"{whose} has no {own.part} for xper to judge. Set xper.part to premium"
        if not callable(own.metric) and own.title not in _METRICS[own.part]:
            return f"{whose} has only a premium, which has no {own.title}. Use another xper.metric"
        if own.part != self.part and self.threshold is not None:
            return f"{whose} has only a premium. If xper.threshold is one, set xper.part to premium"
        lacking = config.portfolio.lacking(KINDS[own.part].claims_keys)
        if lacking and config.coverages:
            unknown = [name for name, each in config.coverages.items() if not each.claim_amount]
            lacking = " and ".join(f"coverages.{name}.claim_amount" for name in unknown)
        return f"xper judges prices by real claims. Set {lacking}, or leave `xper` out" if lacking else None

    @property
    def identity(self) -> dict[str, Any]:
        """What two runs must share for their values to be compared."""
        power = (self.power or 1.5) if self.title == "tweedie_deviance" else None
        found = {"part": self.part, "metric": self.title, "power": power, "threshold": self.threshold}
        return {key: value for key, value in found.items() if value is not None}

    @field_validator("metric")
    @classmethod
    def _is_known(cls, metric: Any) -> Any:
        names = list(dict.fromkeys(name for each in _METRICS.values() for name in each))
        if not (metric is None or callable(metric) or metric in names):
            hint = closest(str(metric), names) or f" There are {', '.join(names)}."
            raise ValueError(f"there is no metric {metric!r:.60}.{hint[:-1]}")
        return metric

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        name = "a function" if callable(self.metric) else self.title
        if not callable(self.metric) and name not in _METRICS[self.part]:
            raise ValueError(f"the {self.part} has no {name}. Use one of {', '.join(_METRICS[self.part])}")
        if name in AT_A_THRESHOLD and self.threshold is None:
            raise ValueError(f"{name} needs a threshold: the {self.part} from which a claim is predicted")
        if name not in AT_A_THRESHOLD and self.threshold is not None:
            raise ValueError(f"{name} takes no threshold. Leave it out")
        if name != "tweedie_deviance" and self.power is not None:
            raise ValueError(f"{name} takes no power. Leave it out, or use tweedie_deviance")
        if self.method == "exact" and self.permutations:
            raise ValueError("the exact method takes no permutations. Leave one of the two out")
        if self.two_step and self.segments == 1:
            raise ValueError("two_step fits a model to each segment, so segments must be 2 or more")
        return self
