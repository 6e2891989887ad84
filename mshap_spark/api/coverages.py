"""`attribute`'s sum over coverages, and its loadings, as Spark columns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import TypeAdapter, ValidationError
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from mshap_spark.api.pricing import Pricing, from_own_mean
from mshap_spark.api.reference import Reference
from mshap_spark.attribution.loadings import loaded
from mshap_spark.attribution.recorded import allocation_of
from mshap_spark.attribution.scoring import Scorer
from mshap_spark.attribution.shapley.stored import stored_estimator
from mshap_spark.attribution.tasks import task_count
from mshap_spark.config import Loading
from mshap_spark.config.premium import Loadings, require_coverage_names, require_one_style
from mshap_spark.errors import InputError, listing
from mshap_spark.parts import RATED_PARTS, SHAPLEY, Coverage
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.runs.coverage_record import coverage_record

_KEYS = (*RATED_PARTS, "covered")


class Priced(NamedTuple):
    """One coverage. A book that names none is its own only one."""

    name: str | None
    book: Portfolio  # Of its buyers.
    pricing: Pricing
    take_up: float = 1.0

    @property
    def buyers_mean(self) -> float:
        return self.pricing.allocation.expected_value


def read_coverages(coverages: Any) -> tuple[tuple[Coverage, ...], dict[str, Any]]:
    """Check the `coverages` argument. Return the coverages, and their models by role."""
    if not isinstance(coverages, Mapping) or not all(
        isinstance(each, Mapping) for each in coverages.values()
    ):
        raise InputError(
            'coverages is a dict such as {"injury": {"premium": model, "covered": "has_injury"}}.'
        )
    found, where = [], "coverages"
    try:
        for name, keys in require_coverage_names(dict(coverages)).items():
            where, parts = (
                f"coverages[{name!r}]",
                [part for part in RATED_PARTS if keys.get(part) is not None],
            )
            if others := [key for key in keys if key not in _KEYS]:
                raise ValueError(
                    f"it takes {', '.join(_KEYS)}, not {listing(others)}. Give a model's options to load_part"
                )
            if not isinstance(keys.get("covered", ""), str | None):
                raise ValueError("covered is a column's name")
            require_one_style(parts)
            found.append(Coverage(name, tuple(parts), keys.get("covered")))
    except ValueError as error:
        raise InputError(f"{where}: {error}.") from None
    return tuple(found), {
        role: coverages[each.name][part] for each in found for part, role in each.roles.items()
    }


def read_loadings(loadings: Any) -> list[Loading]:
    try:
        return TypeAdapter(Loadings).validate_python(loadings)
    except ValidationError as error:
        first = error.errors()[0]
        where, cause = (
            ".".join(map(str, ["loadings", *first["loc"]])),
            first["msg"].removeprefix("Value error, "),
        )
        raise InputError(
            f'{where}: {cause}. Give a list such as [{{"name": "expenses", "amount": 35}}].'
        ) from None


def from_own_means(book: Portfolio, n_policies: int, rule: str, mean: str) -> Iterator[Priced]:
    """Yield each coverage that has buyers, explained from their own mean."""
    take_ups = _take_ups(book, mean)
    for name, own, n_buyers in book.by_coverage(n_policies):
        if n_buyers:
            pricing = from_own_mean(
                own, n_buyers, task_count(own, n_buyers), rule, mean, len(book.coverages) or 1
            )
            yield Priced(name, own, pricing, take_ups.get(name, 1.0))


def from_reference(book: Portfolio, run: Reference, rule: str) -> Iterator[Priced]:
    for name, own, n_buyers in book.by_coverage(0):
        record = coverage_record(run.record, name) if name else run.record
        estimator = stored_estimator(run.lake, record, own)
        if record.method == SHAPLEY and n_buyers and not estimator:
            raise InputError(
                f"No policy of the reference run {record.run_id!r} bought {name!r}, so it has no Shapley "
                "values for that coverage. Name a run in which some did."
            )
        scorer = Scorer.of(own, {None: estimator} if estimator else {})
        take_up = run.record.state.coverages[name].expected_take_up if name else 1.0
        yield Priced(name, own, Pricing(scorer, replace(allocation_of(record), rule=rule)), take_up)


def with_premium(rows: DataFrame, book: Portfolio, coverages: Sequence[Priced]) -> DataFrame:
    """Add `premium` and `contributions` to rows of the book's frame. See `attribution.total` for the sum."""
    if not book.coverages:
        return rows.withColumn("priced", coverages[0].pricing.column(book, F.lit(True))).select(
            "*", "priced.*"
        )
    terms = {name: [F.lit(0.0)] for name in book.features}
    structs, premium = {}, F.lit(0.0)
    for k, each in enumerate(coverages):
        coverage = book.coverages[str(each.name)]
        structs[f"priced{k}"] = each.pricing.column(each.book, book.bought(coverage))
        premium += F.col(f"priced{k}.premium")
        for j, name in enumerate(each.book.features):
            terms[name].append(F.col(f"priced{k}.contributions")[j])
        if coverage.covered:
            terms[coverage.covered].append(
                each.buyers_mean * (book.bought(coverage).cast("double") - each.take_up)
            )
    contributions = F.array(*(reduce(add, own) for own in terms.values()))
    return rows.withColumns(structs).withColumns({"premium": premium, "contributions": contributions})


def loading_columns(book: Portfolio) -> list[Column]:
    """Return `loadings`, `loading_names` and `price`, if there are loadings. The rows must have `premium`."""
    loadings = book.makeup.loadings
    if not loadings:
        return []
    kinds = [each.kind for each in loadings]

    def load(batch: pd.DataFrame) -> pd.DataFrame:
        amounts, price = loaded(
            batch["premium"].to_numpy(), kinds, np.vstack(batch["loading_values"].tolist())
        )
        return pd.DataFrame({"loadings": list(amounts), "price": price})

    udf: Any = F.pandas_udf
    found = udf(load, "loadings array<double>, price double")(F.struct("premium", book.makeup_columns()[-1]))
    names = F.lit([each.name for each in loadings])
    return [found["loadings"].alias("loadings"), names.alias("loading_names"), found["price"].alias("price")]


def _take_ups(book: Portfolio, mean: str) -> dict[str | None, float]:
    optional = [each for each in book.makeup.coverages if each.covered]
    if not optional:
        return {}
    weight = book.role("exposure", 1.0) if mean == "exposure" else F.lit(1.0)
    shares = (
        F.try_divide(F.sum(weight * book.bought(each).cast("double")), F.sum(weight)) for each in optional
    )
    return dict(
        zip((each.name for each in optional), book.columns.frame.agg(*shares).collect()[0], strict=True)
    )
