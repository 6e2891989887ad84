"""The policies with every price beside their claims.

They come from part_shap, whose passes the other stages share. That table has no holdout and no challenger,
and ids may repeat, so nothing can be joined to it. With either, the portfolio is priced again.
"""

from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from mshap_spark.analyses.performance.config import CHALLENGER, CHAMPION, PerformanceConfig, Subject, subjects
from mshap_spark.analyses.performance.inputs import aside, challenger_models, inputs_of, is_held_out
from mshap_spark.analyses.performance.intervals import N_GROUPS
from mshap_spark.analyses.performance.layout import DRAW, GROUP, IS_JUDGED, Layout
from mshap_spark.analyses.performance.pricing import Model, with_prices
from mshap_spark.attribution.policies import Policies
from mshap_spark.attribution.tasks import spread, tasks_for
from mshap_spark.parts import PREMIUM, parts_of, role_of, split_role
from mshap_spark.portfolio.features import FeatureTraits, feature_key, feature_keys
from mshap_spark.portfolio.kept import kept_values
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.runs.records import model_title
from mshap_spark.runs.run import Run
from mshap_spark.spark.sampling import fold_of
from mshap_spark.spark.scan import Measure, by_name, scan
from mshap_spark.stats.experience import CLAIMS

_TARIFF = "tariff"


@dataclass(frozen=True)
class Book:
    layout: Layout
    columns: dict[str, Column]  # What `layout` reads, as a measure's columns.
    policies: Policies
    rows: DataFrame | None = None  # The portfolio before it is priced, unless part_shap will do.
    models: dict[str, Model] = field(default_factory=dict)  # By the column of their prices.
    added: dict[str, FeatureTraits] = field(default_factory=dict)  # Features that only the challenger reads.

    def scan(self, *measures: Measure[Any], is_whole: bool = False) -> list[Any]:
        """Make one pass over the judged policies or, if `is_whole`, over them all."""
        if self.rows is None:
            return self.policies.scan(*measures)
        return scan(
            with_prices(self.rows if is_whole else self.rows.where(IS_JUDGED), self.models), *measures
        )


def reads_part_shap(run: Run) -> bool:
    settings = run.config.section(PerformanceConfig)
    return not (settings.holdout or settings.challenger)


def book_of(run: Run) -> Book:
    record, policies = run.record, Policies.of(run)
    champion = {role: f"{CHAMPION}{k}" for k, role in enumerate(record.roles)}
    if not reads_part_shap(run):
        return _from_portfolio(run, champion)
    prices = {
        key: F.col("model_prices")[k] if record.state.coverages else F.col(role)
        for k, (role, key) in enumerate(champion.items())
    }
    return Book(_layout(run, {CHAMPION: champion}), _columns(run, F.lit(True)) | prices, policies)


def _from_portfolio(run: Run, champion: dict[str, str]) -> Book:
    settings, inputs, book = run.config.section(PerformanceConfig), inputs_of(run), run.book
    keys = dict(zip(book.features, feature_keys(book.features), strict=True))
    models = {champion[role]: _model(book, role, keys) for role in champion}
    prices, added = {CHAMPION: champion}, {}
    is_judged = is_held_out(inputs.columns, settings.holdout) if settings.holdout else F.lit(True)
    selected = [
        book.policy_id().alias("policy_id"),
        *(book.role(name, 1.0 if name == "exposure" else None) for name in CLAIMS),
        *(F.col(aside(j)).alias(key) for j, key in enumerate(keys.values())),
        *book.makeup_columns(),
        *(kept_values(book.columns, run.record.kept_names, run.record.kept_types) or [_nothing_kept()]),
        is_judged.alias(IS_JUDGED),
    ]
    if settings.challenger and settings.challenger.column:
        prices[CHALLENGER] = {PREMIUM: _TARIFF}
        selected.append(inputs.columns.number(settings.challenger.column).alias(_TARIFF))
    elif other := inputs.challenger:
        added = {name: each for name, each in other.traits.items() if name not in keys}
        own_keys = {name: f"own{j}" for j, name in enumerate(other.features)}
        own_keys |= {name: feature_key(j) for j, name in enumerate(added, len(keys))}
        selected += [
            each.alias(key) for each, key in zip(other.feature_columns(), own_keys.values(), strict=True)
        ]
        own = {role: f"{CHALLENGER}{k}" for k, role in enumerate(challenger_models(run))}
        models |= {key: _model(other, role, own_keys) for role, key in own.items()}
        prices[CHALLENGER] = {role: (champion | own)[role] for role in challenger_roles(run)}
    rows = inputs.columns.frame.select(*selected)
    rows = spread(run, rows, tasks_for(run, cap_for_small_book=True))
    columns = _columns(run, F.col(IS_JUDGED)) | by_name(
        *(key for each in prices.values() for key in each.values())
    )
    return Book(_layout(run, prices), columns, Policies.of(run), rows, models, added)


def challenger_roles(run: Run) -> list[str]:
    """Return the roles of all the challenger's parts, whether it replaces them or not."""
    config, challenger = run.config, run.config.section(PerformanceConfig).challenger
    assert challenger is not None
    names: list[str | None] = [*config.coverages] or [None]
    return [role_of(name, part) for name in names for part in challenger.parts_of(config, name)]


def _nothing_kept() -> Column:
    return F.lit(None).cast("array<string>").alias("kept_values")


def _model(book: Portfolio, role: str, keys: dict[str, str]) -> Model:
    part, coverage = book.parts[role], book.coverages.get(str(split_role(role)[0]))
    flag = keys[coverage.covered] if coverage and coverage.covered else None
    return Model(part.for_workers(), {name: keys[name] for name in part.features}, flag)


def _layout(run: Run, prices: dict[str, dict[str, str]]) -> Layout:
    config, cap = run.config, run.config.section(PerformanceConfig).claim_cap
    has_amount = config.portfolio.claim_amount is not None
    return Layout(prices, list(subjects(config)), list(run.record.state.coverages), has_amount, cap)


def _columns(run: Run, is_judged: Column) -> dict[str, Column]:
    keys = feature_keys(run.record.feature_names)
    return by_name(*CLAIMS, *(("claim_counts", "claim_amounts") if run.config.coverages else ())) | {
        GROUP: fold_of("performance", N_GROUPS, keys),
        DRAW: F.xxhash64("policy_id", "exposure", *keys, F.lit("performance")),
        IS_JUDGED: is_judged,
    }


def title_of(run: Run, model: str, subject: Subject) -> str:
    """Name the models behind a price, or its column."""
    challenger, record = run.config.section(PerformanceConfig).challenger, run.record
    titles = {role: record.model_title(role) for role in record.roles}
    if model == CHALLENGER and challenger:
        if challenger.column:
            return f"the column {challenger.column}"
        titles |= {role: model_title(e.name, e.version) for role, (_, e) in challenger_models(run).items()}
        titles = {role: titles[role] for role in challenger_roles(run)}
    products: dict[str | None, list[str]] = {}
    for role, title in titles.items():
        coverage, part = split_role(role)
        if subject.coverage in (None, coverage) and parts_of(subject.part, [part]):
            products.setdefault(coverage, []).append(title)
    return " + ".join(" × ".join(each) for each in products.values())
