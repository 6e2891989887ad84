"""The findings in a few lines, for the run's summary and the report's first page."""

from collections.abc import Iterator

from mshap_spark.analyses.performance import tables as t
from mshap_spark.analyses.performance.config import CHALLENGER, CHAMPION
from mshap_spark.analyses.performance.words import basis, verdict_text, with_interval
from mshap_spark.display.blocks import SHOWN_PARTS, Row, Rows, counted
from mshap_spark.parts import PREMIUM, in_coverage, role_of
from mshap_spark.runs.records import Record
from mshap_spark.runs.results import Results

LARGE_MOVE = 0.1
NO_MISSES = "No level of any feature stands out from the whole book's actual over expected, beyond chance"
_MOST_LEVELS = 3
_NEARLY_ONE = 0.05


def books_of(results: Results) -> dict[str | None, Results]:
    """Return the results of the whole book, under None, and of each coverage, where they have metrics."""
    every: list[tuple[str | None, Results]] = [(None, results), *results.coverages.items()]
    return {name: each for name, each in every if each.has(t.MODEL_METRICS)}


def metrics_of(results: Results, model: str = CHAMPION) -> dict[str, dict[str, Row]]:
    """Return a model's rows of model_metrics, by part and metric."""
    rows = [row for row in results.rows(t.MODEL_METRICS) if row["model"] == model]
    by_part = {part: {row["metric"]: row for row in rows if row["part"] == part} for part in SHOWN_PARTS}
    return {part: own for part, own in by_part.items() if own}


def verdicts(results: Results) -> list[Row]:
    """Return the deciding row of model_comparison for each part, the premium's first."""
    rows = (row for row in results.rows(t.MODEL_COMPARISON) if row["decides"])
    return sorted(rows, key=lambda row: SHOWN_PARTS.index(row["part"]))


def changed_parts(results: Results) -> list[str]:
    """Return the parts that the challenger prices otherwise than the champion."""
    rows = results.rows(t.MODEL_COMPARISON)
    changed = {row["part"] for row in rows if row["verdict"] not in (t.SAME, None)}
    changed |= {row["part"] for row in rows if row["verdict"] is None and abs(row["difference"] or 0) > 1e-9}
    return [part for part in SHOWN_PARTS if part in changed]


def challenger_title(record: Record) -> str:
    return record.state.notes["performance"][CHALLENGER]


def by_size_of_gap(results: Results) -> Rows:
    """Return the champion's levels, the flagged and the surest first. A row's `name` is its coverage."""
    rows = [
        row
        | {"name": name, "label": results.record.label(row["feature"])}
        | {"of_book": by_part[row["part"]]["actual_over_expected"]["value"]}
        for name, own in books_of(results).items()
        for by_part in [metrics_of(own)]
        for row in own.rows(t.ACTUAL_VS_EXPECTED)
        if row["model"] == CHAMPION and row["z_score"] is not None
    ]
    return sorted(rows, key=lambda row: (not row["is_flagged"], -abs(row["z_score"])))


def share_moving(results: Results, column: str) -> tuple[float, float]:
    """Return the shares of the book that rise, and that fall, by LARGE_MOVE or more."""
    rows = results.rows(t.DISLOCATION)
    rising = sum(row[column] for row in rows if (row["change_from"] or 0) >= LARGE_MOVE)
    falling = sum(row[column] for row in rows if (row["change_to"] or 0) <= -LARGE_MOVE)
    whole = sum(row[column] for row in rows)
    return rising / whole, falling / whole


def performance_lines(results: Results) -> Iterator[str]:
    yield from accuracy_lines(results)
    yield from verdict_lines(results)
    yield from dislocation_lines(results)


def accuracy_lines(results: Results) -> Iterator[str]:
    books = books_of(results)
    if rows := [row for each in books.values() for row in each.rows(t.MODEL_METRICS)]:
        row = max(rows, key=lambda row: row["claim_cap"] or 0)
        is_held_out = row["measured_on"] == t.HOLDOUT
        yield f"Measured {basis(row)}" if is_held_out else f"With no holdout, these figures {basis(row)}"
    for name, own in books.items():
        for part, found in metrics_of(own).items():
            gini, ratio = (with_interval(found[key]) for key in ("gini", "actual_over_expected"))
            title = in_coverage(name, part) if name else part.capitalize()
            yield f"{title}, with 95% intervals: Gini {gini}; actual over expected {ratio}"
    if books:
        yield _misses([row for row in by_size_of_gap(results) if row["is_flagged"]])


def _misses(rows: Rows) -> str:
    if not rows:
        return NO_MISSES
    named: dict[tuple[str, str], str] = {}
    for row in rows:
        part = role_of(row["name"], row["part"])
        ratio = (
            f"{row['actual'] / row['expected']:,.2f} times expected" if row["expected"] else "not expected"
        )
        if abs((row["of_book"] or 1) - 1) > _NEARLY_ONE:
            ratio += f", against {row['of_book']:,.2f} for the whole book"
        named.setdefault(
            (row["feature"], row["level"]), f"{row['label']} {row['level_label']} ({part} {ratio})"
        )
    most = ". The clearest" if len(named) > _MOST_LEVELS else ""
    first = "; ".join([*named.values()][:_MOST_LEVELS])
    return f"The model misses at {counted(len(named), 'level')}{most}: {first}"


def verdict_lines(results: Results) -> Iterator[str]:
    for name, own in books_of(results).items():
        for row in verdicts(own):
            if row["part"] in changed_parts(own) or (name, row["part"]) == (None, PREMIUM):
                caveat = "" if row["measured_on"] == t.HOLDOUT else f". This {t.IN_SAMPLE}"
                yield in_coverage(name, verdict_text(row) + _apart_from_level(own, row) + caveat)


def _apart_from_level(results: Results, row: Row) -> str:
    """Say so if the overall level alone decides the verdict, since a base rate can mend that."""
    rows = (each for each in results.rows(t.MODEL_COMPARISON) if each["part"] == row["part"])
    balanced = next(each["verdict"] for each in rows if each["metric"] == "balanced_deviance")
    if row["metric"] != "deviance" or row["verdict"] is None or balanced in (None, row["verdict"]):
        return ""
    finding = "we cannot tell" if balanced == t.UNCLEAR else f"it is {balanced}"
    return f". With both scaled to the claims' total, {finding}"


def dislocation_lines(results: Results) -> Iterator[str]:
    if not results.has(t.DISLOCATION):
        return
    [book] = (row for row in results.rows(t.DISLOCATION_SEGMENTS) if row["feature"] is None)
    title = challenger_title(results.record)
    move = (
        f"to the challenger, {title}," if book["moving_to"] == CHALLENGER else f"from {title} to the champion"
    )
    total = "" if book["change"] is None else f" changes the total risk premium by {book['change']:+z.1%}. It"
    (up, down), (same_up, same_down) = (share_moving(results, f"n_policies{e}") for e in ("", "_same_total"))
    yield (
        f"Moving {move}{total} raises {up:.1%} of the policies by {LARGE_MOVE:.0%} or more, and lowers "
        f"{down:.1%} by as much. At the same total, those are {same_up:.1%} and {same_down:.1%}"
    )
