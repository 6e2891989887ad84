"""The first pass over the portfolio, before any SHAP. It refuses unusable values, and warns of odd ones."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F

from mshap_spark.checks import Check
from mshap_spark.errors import InputError, listing, policies_have, raise_all
from mshap_spark.parts import Coverage
from mshap_spark.portfolio.column_sums import column_problems, column_sums, percentages
from mshap_spark.portfolio.counts import count_buyers, count_levels, repeated_ids
from mshap_spark.portfolio.faults import faulty_values, number_columns
from mshap_spark.portfolio.features import feature_key, feature_keys
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.portfolio.unseen_levels import unpriceable_levels
from mshap_spark.spark.batches import vector
from mshap_spark.spark.measures import Totals, totals
from mshap_spark.spark.scan import Measure, SharedScans, by_name


@dataclass(frozen=True)
class Profile:
    book: Portfolio  # With its level counts.
    n_policies: int
    exposure: float
    checks: list[Check]
    whole_features: list[str]  # The numeric ones whose values are all whole numbers.


def profile(
    book: Portfolio, scans: SharedScans | None = None, ahead: Callable[[], Iterable[Measure[Any]]] = tuple
) -> Profile:
    """Count the policies and their levels, or raise one InputError that names every unusable value.

    `ahead` returns later stages' measures of `book.policies`, which join this pass.
    """
    numbers = number_columns(book)
    raise_all([book.columns.not_numbers(name) for name in numbers if not book.columns.can_be_number(name)])
    parsed = replace(book, columns=book.columns.with_numbers(numbers))
    has_ids = "id" in book.roles  # Numbering the rows would cost a sort, and nothing here needs it.
    frame = parsed.policies(parsed.policy_id() if has_ids else F.lit(None).cast("string"), F.col("*"))
    keys = {name: feature_key(book.features.index(name)) for name in sorted(book.categorical)}
    by_level = count_levels({name: F.col(key) for name, key in keys.items()}, keys)
    optional = [each for each in book.makeup.coverages if each.covered]
    measures: list[Measure[Any]] = [
        _count_values(book),
        by_level,
        faulty_values(parsed),
        *(count_buyers(book.bought(each), by_level) for each in optional),
        *(column_sums(parsed.columns, name, *_number(parsed, name)) for name in numbers),
        *([repeated_ids(F.col("policy_id"))] if has_ids else []),
    ]
    found = (scans or SharedScans()).scan(frame, *measures, ahead=ahead if has_ids else tuple)
    present, levels, faults, *rest = found
    buyers = {each.name: rest.pop(0) for each in optional}
    sums, repeats = rest[: len(numbers)], rest[len(numbers) :]
    if not present:
        raise InputError(f"{book.columns.title} has no rows. There is nothing to attribute.")
    book = replace(book, level_counts=levels, buyers=buyers)
    by_column = dict(zip(numbers, sums, strict=True))
    problems = column_problems(book.columns.title, by_column, book.roles.get("exposure"))
    raise_all([*faults, *problems, *unpriceable_levels(book)])
    checks = [*repeats, *_completeness(book, present), *percentages(by_column, book.features)]
    checks += [_nobody_bought(each) for each in optional if not buyers[each.name].n_policies]
    whole = [name for name, count in zip(book.features, present["not_whole"], strict=True) if not count]
    return Profile(book, int(present["rows"][0]), float(present["exposure"][0]), checks, whole)


def _number(book: Portfolio, name: str) -> tuple[str, Column]:
    """Return a column of numbers and its name in a batch. A numeric feature is in the pass already."""
    not_plain = {
        *book.categorical,
        *book.times,
        *book.exposure_features.values(),
        *book.makeup.flags.values(),
    }
    if name in book.features and name not in not_plain:
        key = feature_key(book.features.index(name))
        return key, F.col(key)
    return "number", book.columns.number(name)


def _count_values(book: Portfolio) -> Measure[Totals]:
    keys = feature_keys(book.features)

    def of_batch(batch: pa.RecordBatch) -> dict[str, Any]:
        return {
            "rows": len(batch),
            "exposure": np.nansum(vector(batch, "exposure")),
            "null_ids": batch["policy_id"].null_count,
            "values": [len(batch) - batch[key].null_count for key in keys],
            "not_whole": [
                not pa.types.is_floating(batch[key].type) or (np.modf(vector(batch, key))[0] ** 2 > 0).any()
                for key in keys
            ],
        }

    return totals(of_batch, by_name("policy_id", "exposure", *keys))


def _completeness(book: Portfolio, present: Totals) -> Iterator[Check]:
    empty = [name for name, count in zip(book.features, present["values"], strict=True) if not count]
    found = f"Null for every policy: {listing(empty)}." if empty else "Every feature has values."
    yield Check("empty_features", len(empty), 0, found, blocking=False)
    if "id" in book.roles:
        count = int(present["null_ids"][0])
        yield Check("null_ids", count, 0, f"{policies_have(count)} no id.", blocking=False)


def _nobody_bought(coverage: Coverage) -> Check:
    message = f"No policy bought {coverage.name!r}: {coverage.covered!r} is no for them all. It adds nothing."
    return Check("no_buyers", 1, 0, message, blocking=False, coverage=coverage.name)
