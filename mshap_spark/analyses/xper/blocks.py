"""Computing XPER values on Spark, a block of policies at a time.

A hash splits the book into blocks of a few thousand policies, and a policy's partners come from its own
block. So any policy may be any other's partner, no worker holds the book, and partitions change nothing.
"""

import math

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mshap_spark.analyses.xper.values import Solver, features_of
from mshap_spark.portfolio.features import feature_key
from mshap_spark.portfolio.flags import is_yes
from mshap_spark.spark.batches import array_column
from mshap_spark.spark.errors import sending_refusals
from mshap_spark.spark.sampling import numbered_copies
from mshap_spark.stats.alignment import widen

_BLOCK_ROWS, _BLOCK_CELLS = 10_000, 2_000_000
_ADDED = (
    "score double, benchmark double, xper_values array<double>, "
    "benchmark_error double, std_errors array<double>"
)


def with_values(rows: DataFrame, solver: Solver, n_policies: int, n_tasks: int) -> DataFrame:
    """Add the XPER values to rows that have `exposure`, `weight`, `actual`, `predicted` and the features."""
    size = min(_BLOCK_ROWS, _BLOCK_CELLS // len(solver.features))
    n_blocks = math.ceil(n_policies / size) if solver.n_permutations else 1
    # The price is not hashed, so that two models of one book get the same partners.
    hashed = (name for name in rows.columns if name != "predicted")
    rank = F.xxhash64(F.lit(f"xper {solver.metric.settings.seed}"), *hashed, "copy")
    assigned = numbered_copies(rows).select(
        *rows.columns, rank.alias("rank"), F.pmod(rank, n_blocks).alias("block")
    )
    schema = ", ".join([*(f"{name} {kind}" for name, kind in rows.dtypes), _ADDED])
    blocks = assigned.repartition(min(n_blocks, 4 * n_tasks), "block").groupBy("block")
    return blocks.applyInArrow(lambda block: _solve_block(solver, block), schema)


@sending_refusals()
def _solve_block(solver: Solver, block: pa.Table) -> pa.Table:
    number = block["block"][0].as_py()
    order = ["rank", *block.column_names[:-2]]
    block = block.sort_by([(name, "ascending") for name in order]).drop_columns(["rank", "block"])
    used = features_of(solver.parts)
    frame = block.select([feature_key(solver.features.index(name)) for name in used]).to_pandas()
    actual, years, weights, predicted = (
        block[name].to_numpy() for name in ("actual", "exposure", "weight", "predicted")
    )
    bought = np.ones((len(block), len(solver.places)), bool)
    for place in solver.places:
        if place.flag is not None:
            bought[:, place.index] = is_yes(block[feature_key(place.flag)].to_pandas())
    values, errors = solver.values(frame.set_axis(used, axis=1), actual, years, weights, number, bought)
    added = {
        "score": solver.finite_scores(actual, years, predicted),
        "benchmark": values[:, 0],
        "benchmark_error": errors[:, 0],
        "xper_values": array_column(widen(values[:, 1:], used, solver.features)),
        "std_errors": array_column(widen(errors[:, 1:], used, solver.features)),
    }
    return pa.table({name: block[name] for name in block.column_names} | added)
