"""`explain` with a condition: a segment's mean price against the book's, or its mean renewal."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame

from mshap_spark.analyses.performance.tables import CHALLENGER_PRICES
from mshap_spark.analyses.renewal.tables import RENEWAL_CHANGES
from mshap_spark.arrays import Matrix, Vector
from mshap_spark.attribution.effects import weights_in
from mshap_spark.attribution.loadings import loaded_rows
from mshap_spark.attribution.recorded import effects_of, priced_part_shap
from mshap_spark.display.terminal import money, plain, show, table
from mshap_spark.errors import InputError, policies_of
from mshap_spark.parts import PREMIUM
from mshap_spark.report.explain import challenger
from mshap_spark.report.explain.change import AMOUNTS
from mshap_spark.report.explain.condition import MATCHES, explaining_errors, marked
from mshap_spark.report.explain.price import Line, bars_for, by_size, total_line, values_of
from mshap_spark.report.policy import Policy, shown_number
from mshap_spark.runs.records import Record
from mshap_spark.spark.batches import matrix, vector
from mshap_spark.spark.measures import Totals, totals
from mshap_spark.spark.scan import by_name, scan
from mshap_spark.storage.damage import naming_damage
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.tables import PART_SHAP


def against_book(lake: Lake, record: Record, condition: str) -> dict[str, Any]:
    """Return what `--json` gives. Means are weighted as the run's own mean is."""
    rows = priced_part_shap(lake, record)
    effects, mean_by = effects_of(record), str(record.mean_by)
    traits, kinds = list(record.state.features.values()), [each.kind for each in record.loadings]

    def of_batch(batch: pa.RecordBatch) -> dict[str, Any]:
        is_in, premiums = vector(batch, MATCHES), vector(batch, PREMIUM)
        numbers = np.column_stack(
            [e.unmarked(x) for e, x in zip(traits, matrix(batch, "feature_values").T, strict=True)]
        )
        terms: dict[str, Vector | Matrix] = {"weight": np.ones(len(batch)), PREMIUM: premiums}
        terms |= {"contributions": effects.in_money(batch), "loadings": loaded_rows(batch, kinds)[0]}
        terms |= {"values": np.nan_to_num(numbers), "present": ~np.isnan(numbers)}
        weights = {"": weights_in(batch, mean_by) * is_in, "book_": weights_in(batch, mean_by)}
        return {who + name: w @ term for who, w in weights.items() for name, term in terms.items()} | {
            "n": is_in.sum()
        }

    columns = by_name("exposure", PREMIUM, "feature_values", "loading_values", *effects.columns)
    found = _sums(record, rows, condition, of_batch, columns, [PREMIUM, *record.parts])
    if not found["weight"][0]:
        raise InputError(f"The policies where {condition} have no exposure, so they have no mean. Widen it.")
    means = {
        name: each / found[f"{'book_' * name.startswith('book_')}weight"][0] for name, each in found.items()
    }
    loadings = zip(record.loading_names or (), means["loadings"], strict=True)
    return {
        "condition": condition,
        "n_policies": int(found["n"][0]),
        "mean_by": mean_by,
        "book_premium": means["book_premium"][0],
        "reasons": by_size([_reason(record, means, *each) for each in record.reasons.items()]),
        "premium": means[PREMIUM][0],
        "loadings": [{"loading": name, "amount": amount} for name, amount in loadings],
        "price": means[PREMIUM][0] + means["loadings"].sum(),
    }


def _reason(record: Record, means: Totals, reason: str, members: list[int]) -> dict[str, Any]:
    def mean_value(j: int, who: str) -> str | None:
        traits, present = record.state.features[record.feature_names[j]], means[f"{who}present"][j]
        if not present:
            return None
        mean = means[f"{who}values"][j] / present
        if traits.is_flag or traits.dtype == "bool":
            return f"{mean:.0%}"
        return (
            shown_number(traits, mean)[:10]
            if traits.is_date
            else f"{mean:,.0f}"
            if abs(mean) >= 1e3
            else f"{mean:.3g}"
        )

    own, book = (means[f"{who}contributions"][members].sum() for who in ("", "book_"))
    features = [
        {
            "feature": name,
            "label": record.label(name),
            "value": mean_value(j, ""),
            "book_value": mean_value(j, "book_"),
        }
        for j, name in enumerate(record.feature_names)
        if j in members
    ]
    return {
        "reason": reason,
        "amount": own - book,
        "mean_effect": own,
        "book_effect": book,
        "features": features,
    }


def mean_renewal(lake: Lake, record: Record, condition: str) -> dict[str, Any]:
    """Return the means of renewal_changes over a segment, laid out as one of its rows."""
    arrays = ["contributions", "rate_contributions", *(["loading_changes"] if record.loading_names else [])]

    def of_batch(batch: pa.RecordBatch) -> dict[str, Any]:
        is_in = vector(batch, MATCHES)
        sums = {
            name: is_in @ (matrix if name in arrays else vector)(batch, name) for name in (*AMOUNTS, *arrays)
        }
        return sums | {"n": is_in.sum()}

    rows = record.read(lake, RENEWAL_CHANGES)
    found = _sums(record, rows, condition, of_batch, by_name(*AMOUNTS, *arrays), list(AMOUNTS), "renewal")
    [n] = found["n"]
    means = {name: found[name][0] / n for name in AMOUNTS} | {name: list(found[name] / n) for name in arrays}
    return means | {"condition": condition, "n_policies": int(n)}


def mean_challenger(lake: Lake, record: Record, condition: str) -> dict[str, Any]:
    """Return what `--json` adds for the challenger, if the run has one."""
    if not challenger.has_challenger(record):
        return {}
    mean_by = str(record.mean_by)

    def of_batch(batch: pa.RecordBatch) -> dict[str, Any]:
        is_in = vector(batch, MATCHES)
        weights = is_in * weights_in(batch, mean_by)
        sums = {name: weights @ vector(batch, name) for name in challenger.AMOUNTS}
        if not batch["contributions"].null_count:
            sums["contributions"] = weights @ matrix(batch, "contributions")
        return sums | {"n": is_in.sum(), "weight": weights.sum()}

    rows = record.read(lake, CHALLENGER_PRICES)
    columns = by_name("exposure", "contributions", *challenger.AMOUNTS)
    try:
        found = _sums(record, rows, condition, of_batch, columns, [PREMIUM])
    except InputError as error:
        if type(error) is not InputError:
            raise
        return {}  # The condition names a part's price, which this table lacks.
    means = {name: found[name][0] / found["weight"][0] for name in challenger.AMOUNTS}
    means["contributions"] = found["contributions"] / found["weight"] if "contributions" in found else None
    return {"challenger": challenger.steps_of(challenger.with_added_features(record), means)}


def _sums(
    record: Record,
    rows: DataFrame,
    condition: str,
    of_batch: Callable[[pa.RecordBatch], Mapping[str, Any]],
    columns: Mapping[str, Column],
    amounts: list[str],
    kind: str = "policy",
) -> Totals:
    """Add up rows that have the column MATCHES. The condition may name `amounts` too."""
    with (
        explaining_errors(record, condition, amounts),
        naming_damage([PART_SHAP, RENEWAL_CHANGES, CHALLENGER_PRICES]),
    ):
        [found] = scan(
            marked(record, rows, condition, amounts), totals(of_batch, {**columns, **by_name(MATCHES)})
        )
    if not found or not found["n"][0]:
        raise InputError(
            f"No {kind} of the run {record.run_id} meets the condition {condition}. "
            "Check each level's spelling and capitals."
        )
    return found


def show_segment(record: Record, segment: Policy) -> None:
    total = mean = segment["book_premium"]
    share = (
        f"{segment['n_policies'] / record.n_policies:.1%} of the {'buyers' if record.coverage else 'book'}"
    )
    show(plain(f"The {policies_of(segment['n_policies'])} where {segment['condition']}: {share}", "bold"))
    lines: list[Line] = [total_line("Mean of the book", 3, money(mean, mean))]
    for each, its_bar in zip(segment["reasons"], bars_for(segment["reasons"]), strict=True):
        total += each["amount"]
        amounts = money(each["amount"], mean, "+"), money(total, mean)
        lines.append([each["reason"], values_of(each), values_of(each, "book_value"), *amounts, its_bar])
    lines.append(total_line("Mean of the segment", 3, money(segment["premium"], mean)))
    for each in segment["loadings"]:
        total += each["amount"]
        lines.append([each["loading"], "", "", money(each["amount"], mean, "+"), money(total, mean)])
    if segment["loadings"]:
        lines.append(total_line("Its mean price", 3, money(segment["price"], mean)))
    show(table(["", "Segment's mean", "Book's mean", "Effect", "Running", ""], lines, right=[3, 4]))
    show(
        f"An effect is the segment's mean contribution less the book's. Means are by {segment['mean_by']}.",
        "",
    )
    if "challenger" in segment:
        challenger.show_challenger(segment["challenger"], "mean premium")
