"""The fidelity stage: on a sample, how close each α rule comes to the premium's own Shapley values."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import functions as F

from mshap_spark.analyses.fidelity.closeness import closeness, share_of
from mshap_spark.analyses.fidelity.config import FidelityConfig
from mshap_spark.analyses.fidelity.tables import FIDELITY, FIDELITY_SAMPLE
from mshap_spark.arrays import Matrix, Vector
from mshap_spark.attribution.effects import premium_in, shap_in
from mshap_spark.attribution.mshap import RULES
from mshap_spark.attribution.policies import Policies
from mshap_spark.attribution.premium import Allocation, Product
from mshap_spark.attribution.recorded import allocation_of
from mshap_spark.attribution.tasks import tasks_for
from mshap_spark.checks import Check
from mshap_spark.models.game import MOST_EXACT, games
from mshap_spark.models.part import Part
from mshap_spark.parts import SHAPLEY
from mshap_spark.portfolio.features import feature_keys, named_features
from mshap_spark.portfolio.price_gate import REBUILD_TOLERANCE
from mshap_spark.runs.coverage_run import coverage_runs
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.spark.batches import as_batch, matrix, vector
from mshap_spark.spark.errors import map_in_pandas, worker_errors
from mshap_spark.spark.sampling import draw_sample
from mshap_spark.stats.shapley import exact_shapley, sampled_shapley


class Measured(NamedTuple):
    """Some policies' Shapley values, beside their contributions under each α rule."""

    premium: Vector
    start: Vector  # The background's mean premium.
    values: Matrix
    errors: Matrix
    by_rule: dict[str, Matrix]
    n_background: int
    method: str


def fidelity(run: Run) -> str:
    settings = run.config.section(FidelityConfig)
    policies = _sample(run, "policies", settings.policies, settings.seed)
    found = (_of_total if run.config.coverages else _of_product)(run, policies)
    run.gate([_adds_up(found.premium, found.start, found.values)])
    about = {"method": found.method, "std_error": share_of(found.errors, found.values)}
    about |= {"n_policies": len(policies), "n_background": found.n_background}
    used = None if run.record.method == SHAPLEY else run.record.alpha_rule
    rows = [row | about for row in _by_rule(found, used)]
    sample = {
        "policy_id": policies["policy_id"].to_pylist(),
        "premium": found.premium,
        "expected_value": found.start,
    }
    sample |= {"shapley_values": found.values.tolist(), "std_errors": found.errors.tolist()}
    run.write_rows({FIDELITY: rows, FIDELITY_SAMPLE: pd.DataFrame(sample).to_dict("records")})
    return f"Shapley values of {len(policies):,} policies against {found.n_background:,}, by {found.method}"


def _of_product(run: Run, policies: pa.RecordBatch) -> Measured:
    """Take mSHAP's means over the background too, or its sampling error would count as mSHAP's."""
    settings, book = run.config.section(FidelityConfig), run.book
    background = _sample(run, "background", settings.background, settings.seed)
    weights, parts = vector(background, "weight"), [part.for_workers() for part in book.parts.values()]
    method = "coalitions" if len(book.features) <= MOST_EXACT else "permutations"
    frames = named_features(policies, book.features), named_features(background, book.features)
    values, errors = _solve(run, Solver(parts, *frames, weights, settings, method))
    product, shap = Product(allocation_of(run.record).product.scales), shap_in(policies, book.parts)
    mean = float(np.average(premium_in(background, book.parts), weights=weights))
    means = np.average(product.raw(shap_in(background, book.parts)), axis=0, weights=weights)
    by_rule = {rule: Allocation(product, rule, mean, means).contributions(shap) for rule in RULES}
    premium = premium_in(policies, book.parts)
    return Measured(premium, np.full(len(premium), mean), values, errors, by_rule, len(background), method)


def _of_total(run: Run, policies: pa.RecordBatch) -> Measured:
    """Add up the coverages that each policy bought. The line for buying one is exact, so it is left out."""
    n, names = len(policies), run.record.feature_names
    premium, start, values, variances = np.zeros(n), np.zeros(n), *np.zeros((2, n, len(names)))
    by_rule = {rule: np.zeros_like(values) for rule in RULES}
    n_background, method = 0, "coalitions"
    for each in coverage_runs(run.whole)[:-1]:
        place = run.record.state.coverages[str(each.coverage)].place
        if len(rows := np.flatnonzero(place.buyers(policies))):
            wanted = [*Policies.of(each).effects.columns, *feature_keys(place.features)]
            own, cells = _of_product(each, place.batch(policies, wanted)), (rows[:, None], place.features)
            premium[rows] += own.premium
            start[rows] += own.start
            values[cells] += own.values
            variances[cells] += own.errors**2
            for rule, contributions in own.by_rule.items():
                by_rule[rule][cells] += contributions
            n_background, method = max(n_background, own.n_background), max(method, own.method)
    return Measured(premium, start, values, np.sqrt(variances), by_rule, n_background, method)


@dataclass(frozen=True)
class Solver:
    """Computes sampled policies' Shapley values and their standard errors, on the workers."""

    parts: list[Part]
    policies: pd.DataFrame
    background: pd.DataFrame
    weights: Vector
    settings: FidelityConfig
    method: str

    def __call__(self, batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for batch in filter(len, batches):
            values, errors = zip(*self.solve(list(batch["id"])), strict=True)
            yield batch.assign(values=list(values), errors=list(errors))

    def solve(self, positions: list[int]) -> Iterator[tuple[Vector, Vector]]:
        """Each policy's permutations are seeded by its position in the sample, so tasks change no result."""
        found = games(self.parts, self.policies.iloc[positions], self.background, self.weights)
        for position, game in zip(positions, found, strict=True):
            if self.method == "coalitions":
                yield exact_shapley(game.worth()), np.zeros(game.n_players)
            else:
                rng = np.random.default_rng([self.settings.seed, position])
                n_orders = self.settings.permutations
                yield sampled_shapley(game.prices, game.weights, game.n_players, n_orders, rng)


def _solve(run: Run, solver: Solver) -> tuple[Matrix, Matrix]:
    spark, n = run.lake.spark, len(solver.policies)
    positions = spark.range(0, n, 1, min(n, tasks_for(run)))
    schema = "id bigint, values array<double>, errors array<double>"
    with worker_errors():
        solved = as_batch(map_in_pandas(positions, solver, schema).toArrow().sort_by("id"))
    return matrix(solved, "values"), matrix(solved, "errors")


def _sample(run: Run, purpose: str, size: int, seed: int) -> pa.RecordBatch:
    """Draw rows of part_shap by a hash, so that partitions change no result."""
    policies = Policies.of(run)
    is_weighted, features = (
        run.record.mean_by == "exposure" and purpose == "background",
        feature_keys(policies.traits),
    )
    weight = F.col("exposure") if is_weighted else F.lit(1.0)
    rows = policies.frame.select("policy_id", weight.alias("weight"), *policies.effects.columns, *features)
    rank = F.xxhash64(F.lit(f"{purpose} {seed}"), "policy_id", *features)
    return as_batch(draw_sample(rows.where(F.col("weight") > 0), rank, size, run.record.n_policies))


def _by_rule(measured: Measured, used: str | None) -> list[dict[str, Any]]:
    """Return a row of `fidelity` for each α rule."""
    found = {rule: closeness(each, measured.values) for rule, each in measured.by_rule.items()}
    best = min(found, key=lambda rule: (round(found[rule].relative_error, 9), rule != used))
    return [
        {"alpha_rule": rule, "is_used": rule == used, "is_best": rule == best, **each._asdict()}
        for rule, each in found.items()
    ]


def _adds_up(premium: Vector, mean: Vector, values: Matrix) -> Check:
    """Check the values against part_shap's premium, since different code priced the coalitions."""
    size = np.maximum(np.abs(premium), max(np.abs(premium).mean(), np.abs(mean).max(), 1e-300))
    gap = float((np.abs(mean + values.sum(axis=1) - premium) / size).max())
    message = (
        f"The Shapley values add up to the premium within {gap:.1e} (relative) for {len(size):,} policies."
    )
    return Check("shapley_adds_up", gap, REBUILD_TOLERANCE, message)


def _metrics(run: Run) -> dict[str, float]:
    return {
        f"relative_error_{row['alpha_rule']}": row["relative_error"] for row in run.results.rows(FIDELITY)
    }


STAGE = Stage(fidelity, metrics=_metrics)
