"""Run Great Expectations on Spark, and turn its results into checks."""

import logging
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from pyspark.sql import DataFrame

from mshap_spark.checks import Check
from mshap_spark.errors import closest, first_line, listing, raise_all
from mshap_spark.portfolio.columns import Columns


@dataclass(frozen=True)
class Rule:
    kind: str
    kwargs: dict[str, Any]  # Columns go by their names in the validated frame.
    about: str  # The rule in words, with the user's column names.
    feature: str | None = None
    blocking: bool = True
    key: str = ""  # Its place in the config.


def import_validator() -> None:
    """Import Great Expectations ahead of need. It takes seconds, which a waiting caller can spare."""
    with _quiet():
        import_module("great_expectations")


def check_rules(rules: list[Rule], rows: DataFrame, columns: Columns) -> list[Check]:
    with _quiet():
        results = _results(_expectations(rules), rows, examples=0)  # Examples cost a pass for each rule.
        broken = [j for j, result in enumerate(results) if _failure(result)]
        if len(broken) > 1:  # Rules share a query, so one that cannot run takes the others with it.
            for j in broken:
                results[j] = _results(_expectations([rules[j]]), rows, examples=0)[0]
        failed = [j for j, each in enumerate(results) if each and (each.result or {}).get("unexpected_count")]
        if failed:
            again = _results(_expectations([rules[j] for j in failed]), rows, examples=3)
            for j, result in zip(failed, again, strict=True):
                results[j] = result
    return [_check(rule, result, columns) for rule, result in zip(rules, results, strict=True)]


def _expectations(rules: list[Rule]) -> list[Any]:
    from great_expectations.expectations.registry import (
        get_expectation_impl,
        list_registered_expectation_implementations,
    )

    known = list_registered_expectation_implementations()
    made, problems = [], []
    for position, rule in enumerate(rules):
        if rule.kind not in known:
            problems.append(f"{rule.key}: there is no {rule.kind!r}.{closest(rule.kind, known)}")
            continue
        try:
            made.append(get_expectation_impl(rule.kind)(**rule.kwargs | {"meta": {"position": position}}))
        except Exception as error:  # pydantic's, or its own.
            problems.append(f"{rule.key}: {' '.join(str(error).split()):.300}")
    raise_all(problems)
    return made


def _results(expectations: list[Any], rows: DataFrame, examples: int) -> list[Any]:
    """Validate once, and put the results back in the suite's order."""
    import great_expectations as gx
    from great_expectations.data_context.types.base import ProgressBarsConfig

    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = ProgressBarsConfig(globally=False)
    asset = context.data_sources.add_spark("portfolio", persist=False).add_dataframe_asset("portfolio")
    batch = asset.add_batch_definition_whole_dataframe("portfolio").get_batch({"dataframe": rows})
    suite = gx.ExpectationSuite("portfolio", expectations=expectations)
    form = {"result_format": "BASIC", "partial_unexpected_count": examples}
    found = {
        r.expectation_config.meta["position"]: r for r in batch.validate(suite, result_format=form).results
    }
    return [found.get(position) for position in range(len(expectations))]


def _check(rule: Rule, result: Any, columns: Columns) -> Check:
    details = (result.result or {}) if result else {}
    value = details.get("unexpected_count", details.get("observed_value"))
    passed = bool(result and result.success)
    message = f"{rule.about}: {'holds' if passed else 'does not hold'}{_finding(rule, result, columns)}."
    number = float(value) if isinstance(value, int | float) else None
    return Check(rule.kind, number, None, message, rule.blocking, feature=rule.feature, outcome=passed)


def _finding(rule: Rule, result: Any, columns: Columns) -> str:
    if rule.feature is not None and rule.feature not in columns.names:
        hint = closest(rule.feature, columns.names)
        return f". {columns.title} has no column {rule.feature!r}.{hint}".rstrip(".")
    if result is None:
        return ", since it gave no result"
    if failure := _failure(result):
        return f", since it could not run: {failure}"
    details = result.result or {}
    if details.get("unexpected_count"):
        examples = listing(dict.fromkeys(map(_shown, details.get("partial_unexpected_list") or [])), 3)
        broken, total = details["unexpected_count"], details["element_count"]
        return f"; {broken:,} of {total:,} rows break it, such as {examples}"
    return f"; found {details['observed_value']!s:.200}" if details.get("observed_value") is not None else ""


def _failure(result: Any) -> str | None:
    """Return why an expectation could not run, or None. It is reported in one of two shapes, not raised."""
    reports = [result.exception_info, *result.exception_info.values()] if result else []
    for report in (each for each in reports if isinstance(each, Mapping) and each.get("raised_exception")):
        return first_line(Exception(report["exception_message"])).rstrip(".")
    return None


def _shown(value: Any) -> Any:
    if isinstance(value, str):
        return value[:40]
    return value if isinstance(value, int | float | None) else f"{value!s:.80}"


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Great Expectations, and turn off the usage reports that its older releases send."""
    os.environ.setdefault("GX_ANALYTICS_ENABLED", "false")
    logging.getLogger("great_expectations").setLevel(logging.CRITICAL)
    for name in "SQLQueryContextLogger", "DataFrameQueryContextLogger":
        logging.getLogger(name).disabled = True
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
