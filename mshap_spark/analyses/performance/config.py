"""The `performance` section."""

from collections.abc import Iterator
from typing import Literal, NamedTuple, Self

from pydantic import Field, FiniteFloat, model_validator

from mshap_spark.config import AnalysisConfig, Config, PartConfig
from mshap_spark.config.base import Section, Text
from mshap_spark.config.premium import Models, require_one_style
from mshap_spark.errors import listing
from mshap_spark.parts import FREQUENCY, KINDS, PREMIUM, TOTAL, observed_parts, rated_parts, role_of

CHAMPION, CHALLENGER = "champion", "challenger"

Metric = Literal[
    "gini", "normalised_gini", "deviance", "balanced_deviance", "deviance_explained", "actual_over_expected"
]
OF_LEVEL = "actual_over_expected", "deviance", "deviance_explained"  # They judge a price's total too.


class Subject(NamedTuple):
    """A price that is compared with claims: a part of a coverage or, for None, of the whole book."""

    coverage: str | None
    part: str


class ChallengerConfig(Models):
    """Models that replace the champion's, or a column of prices."""

    coverages: dict[Text, Models] = Field(default={})
    column: Text | None = None
    in_force: bool = False

    @property
    def by_coverage(self) -> dict[str | None, dict[str, PartConfig]]:
        own = {name: each.parts for name, each in self.coverages.items()}
        return {name: parts for name, parts in (own | {None: self.parts}).items() if parts}

    @property
    def models(self) -> dict[str, PartConfig]:
        """The challenger's own models, by role."""
        return {
            role_of(c, part): each for c, parts in self.by_coverage.items() for part, each in parts.items()
        }

    def parts_of(self, config: Config, coverage: str | None) -> tuple[str, ...]:
        """Return a coverage's parts under the challenger. It may put one model in place of two."""
        champion, own = (config.coverages[coverage] if coverage else config).parts, self.by_coverage
        return tuple(champion if own.get(coverage, {}).keys() <= champion.keys() else own[coverage])

    def check_against(self, config: Config) -> None:
        if config.coverages and self.parts:
            raise ValueError(
                f"performance.challenger: the book has coverages, so put its {next(iter(self.parts))} "
                f"under performance.challenger.coverages, by name. They are {listing(config.coverages)}"
            )
        for name in self.coverages:
            if config.coverage_named("performance.challenger.coverages", name) is None:
                raise ValueError("performance.challenger.coverages: the total has no models. Name a coverage")
        for coverage in self.by_coverage:
            try:
                require_one_style(list(self.parts_of(config, coverage)))
            except ValueError as error:
                raise ValueError(f"performance.challenger: {error}") from None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if bool(self.column) == bool(self.models):
            raise ValueError("give either the models that replace the champion's, or a column of prices")
        return self


class Gate(Section):
    """A limit on a metric, or the verdict that the challenger must get."""

    metric: Metric | None = None
    part: Literal["frequency", "severity", "premium"] = "premium"
    coverage: Text | None = None
    model: Literal["champion", "challenger"] = "champion"
    at_least: FiniteFloat | None = None
    at_most: FiniteFloat | None = None
    challenger_is: Literal["better", "not_worse", "worse", "not_better"] | None = None
    blocking: bool = True

    @property
    def subject(self) -> Subject:
        return Subject(None if self.coverage == TOTAL else self.coverage, self.part)

    @model_validator(mode="after")
    def _one_test(self) -> Self:
        limits = [each for each in (self.at_least, self.at_most) if each is not None]
        if bool(limits) == bool(self.challenger_is):
            raise ValueError("give either at_least or at_most, or challenger_is")
        if limits and not self.metric:
            raise ValueError("give the metric that the limit is for, such as gini")
        if limits != sorted(limits):
            raise ValueError("at_least is above at_most, so nothing could pass")
        return self


class PerformanceConfig(AnalysisConfig):
    holdout: Text | None = None
    challenger: ChallengerConfig | None = None
    claim_cap: FiniteFloat | None = Field(None, gt=0)
    bins: int = Field(10, ge=2, le=100)
    tweedie_power: float = Field(1.5, gt=1, lt=2)
    gates: list[Gate] = Field(default=[], max_length=100)

    def power_of(self, part: str) -> float:
        return self.tweedie_power if part == PREMIUM else KINDS[part].power

    def is_level_comparable(self, model: str, part: str) -> bool:
        """Say whether a price's total should equal the claims'. A tariff has loadings; a cap removes cost."""
        is_tariff = model == CHALLENGER and self.challenger and self.challenger.column
        return not is_tariff and (self.claim_cap is None or part == FREQUENCY)

    def deciding_metric(self, part: str) -> str:
        return "deviance" if self.is_level_comparable(CHALLENGER, part) else "balanced_deviance"

    def extra_columns(self) -> list[str]:
        return [self.holdout] if self.holdout else []

    def check_against(self, config: Config) -> None:
        if self.challenger:
            self.challenger.check_against(config)
        elif not any(subjects(config)):
            keys = (
                "a coverage's claim_count or claim_amount" if config.coverages else "portfolio.claim_amount"
            )
            keys = f"portfolio.claim_count or {keys}" if FREQUENCY in config.parts else keys
            raise ValueError(
                f"performance judges prices by real claims. Set {keys}, or leave `performance` out"
            )
        for gate in self.gates:
            self._check_gate(gate, config)

    def _check_gate(self, gate: Gate, config: Config) -> None:
        if gate.coverage:
            config.coverage_named("performance.gates", gate.coverage)
        model = CHALLENGER if gate.challenger_is else gate.model
        if model == CHALLENGER and not self.challenger:
            raise ValueError("performance.gates: a gate is on the challenger, so add performance.challenger")
        known = [each for each in subjects(config) if model in self.models_of(config, each)]
        if gate.subject not in known:
            others = listing((role_of(*each) for each in known), 10) or "nothing, since no claims are set"
            raise ValueError(
                f"performance.gates: the {model}'s {role_of(*gate.subject)} cannot be compared with claims. "
                f"Set the gate's part and coverage, or the claims' columns. A gate can be on {others}"
            )
        is_comparable = self.is_level_comparable(CHALLENGER, gate.part)
        if gate.challenger_is and gate.metric in OF_LEVEL and not is_comparable:
            cause = (
                "is a column" if self.challenger and self.challenger.column else "is judged on capped claims"
            )
            raise ValueError(
                f"performance.gates: {gate.metric} gives no verdict, since the challenger {cause}. "
                "Leave out the gate's metric, or use gini"
            )

    def models_of(self, config: Config, subject: Subject) -> tuple[str, ...]:
        """Return the champion, and the challenger if it has that price too."""
        other, (coverage, part) = self.challenger, subject
        if other and (
            subject == (None, PREMIUM)
            or (not other.column and part in rated_parts(other.parts_of(config, coverage)))
        ):
            return CHAMPION, CHALLENGER
        return (CHAMPION,)


def subjects(config: Config) -> Iterator[Subject]:
    """Yield every price whose claims the config names, the whole book's first."""
    keys = set(config.portfolio.roles)
    if config.coverages and all(each.claim_amount for each in config.named_coverages):
        keys.add("claim_amount")
    yield from (Subject(None, part) for part in observed_parts(rated_parts(config.parts), keys))
    for each in config.named_coverages:
        yield from (Subject(each.name, part) for part in observed_parts(rated_parts(each.parts), each.claims))
