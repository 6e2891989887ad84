"""The fidelity stage: on a sample, how close each α rule comes to the premium's own Shapley values."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from mshap_spark.analyses.fidelity.closeness import closeness, share_of
from mshap_spark.analyses.fidelity.config import FidelityConfig
from mshap_spark.analyses.fidelity.tables import FIDELITY, FIDELITY_SAMPLE
from mshap_spark.arrays import Matrix, Vector
from mshap_spark.attribution.effects import shap_in
from mshap_spark.attribution.mshap import RULES
from mshap_spark.attribution.policies import allocation_of
from mshap_spark.attribution.premium import Allocation
from mshap_spark.attribution.tasks import tasks_for
from mshap_spark.checks import Check
from mshap_spark.models.game import games
from mshap_spark.models.part import Part
from mshap_spark.parts import premium_of, shap_column
from mshap_spark.portfolio.features import feature_keys, features_from_arrays, named_features
from mshap_spark.portfolio.price_gate import REBUILD_TOLERANCE
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.spark.batches import as_batch, matrix, vector
from mshap_spark.spark.errors import map_in_pandas, worker_errors
from mshap_spark.spark.sampling import draw_sample
from mshap_spark.stats.shapley import exact_shapley, sampled_shapley
from mshap_spark.storage.tables import PART_SHAP

MOST_EXACT = 12  # Features. Each one more doubles the coalitions.


@dataclass(frozen=True)
class Sample:
    """Rows of part_shap."""

    ids: list[str]
    features: pd.DataFrame
    premium: Vector
    weights: Vector
    shap: dict[str, Matrix]  # By part.


def fidelity(run: Run) -> str:
    settings = run.config.section(FidelityConfig)
    policies = _sample(run, "policies", settings.policies, settings.seed)
    background = _sample(run, "background", settings.background, settings.seed)
    parts = [part.for_workers() for part in run.book.parts.values()]
    method = "coalitions" if len(run.book.features) <= MOST_EXACT else "permutations"
    solver = Solver(parts, policies.features, background.features, background.weights, settings, method)
    values, errors = _solve(run, solver)

    mean = float(np.average(background.premium, weights=background.weights))
    run.gate([_adds_up(policies.premium, mean, values)])
    found = {"method": method, "std_error": share_of(errors, values)}
    found |= {"n_policies": len(values), "n_background": len(background.ids)}
    rows = [row | found for row in _by_rule(run, policies, background, mean, values)]
    sample = {"policy_id": policies.ids, "premium": policies.premium, "expected_value": mean}
    sample |= {"shapley_values": values.tolist(), "std_errors": errors.tolist()}
    run.write_rows({FIDELITY: rows, FIDELITY_SAMPLE: pd.DataFrame(sample).to_dict("records")})
    return f"Shapley values of {len(values):,} policies against {len(background.ids):,}, by {method}"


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


def _sample(run: Run, purpose: str, size: int, seed: int) -> Sample:
    """Draw policies by a hash, so that partitions change no result."""
    book = run.book
    is_weighted = run.record.mean_by == "exposure" and purpose == "background"
    rows = run.read(PART_SHAP).select(
        "policy_id",
        (F.col("exposure") if is_weighted else F.lit(1.0)).alias("weight"),
        premium_of(map(F.col, book.parts)).alias("premium"),
        *(shap_column(role) for role in book.parts),
        *features_from_arrays(book.traits),
    )
    rank = F.xxhash64(F.lit(f"{purpose} {seed}"), "policy_id", *feature_keys(book.features))
    found = as_batch(draw_sample(rows.where(F.col("weight") > 0), rank, size, run.record.n_policies))
    return Sample(
        found["policy_id"].to_pylist(),
        named_features(found, book.features),
        vector(found, "premium"),
        vector(found, "weight"),
        shap_in(found, book.parts),
    )


def _by_rule(
    run: Run, policies: Sample, background: Sample, mean: float, exact: Matrix
) -> list[dict[str, Any]]:
    """Return a row of `fidelity` for each α rule.

    mSHAP's means are taken over the background too, not over the book. Otherwise the background's sampling
    error would count as mSHAP's error.
    """
    product = allocation_of(run.record).product
    means = np.average(product.raw(background.shap), axis=0, weights=background.weights)
    found = {
        rule: closeness(Allocation(product, rule, mean, means).contributions(policies.shap), exact)
        for rule in RULES
    }
    used = run.record.alpha_rule
    best = min(found, key=lambda rule: (round(found[rule].relative_error, 9), rule != used))
    return [
        {"alpha_rule": rule, "is_used": rule == used, "is_best": rule == best, **each._asdict()}
        for rule, each in found.items()
    ]


def _adds_up(premium: Vector, mean: float, values: Matrix) -> Check:
    """Check the values against part_shap's premium, since different code priced the coalitions."""
    size = np.maximum(np.abs(premium), max(np.abs(premium).mean(), abs(mean), 1e-300))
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
