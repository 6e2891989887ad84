"""One policy's row and its values in words, for `explain` and for the charts."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mshap_spark.attribution.recorded import effects_of, explained_rows
from mshap_spark.display.terminal import money
from mshap_spark.errors import InputError
from mshap_spark.models import dates
from mshap_spark.parts import KINDS, PARTS, PREMIUM
from mshap_spark.portfolio.features import FeatureTraits
from mshap_spark.runs.coverage_record import CoverageRecord
from mshap_spark.runs.records import Record
from mshap_spark.spark.batches import as_batch
from mshap_spark.stats.factors import MISSING
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.rows import Wanted
from mshap_spark.storage.tables import ATTRIBUTIONS, PART_SHAP, POLICY_SAMPLE

Policy = Mapping[str, Any]

_MOST_ALIKE = 1_000  # Rows with one id that are searched for a coverage's buyers.
_FORMS = {
    "factor": "× {:.10g}",
    "amount": "{:+,.10g}",
    "share": "{:.10g}% of the price",
    "minimum": "at least {:,.10g}",
}


class NoSuchPolicy(InputError):
    """A run has no policy with an id."""


def policy_rows(lake: Lake, record: Record, policy_id: str, most: int) -> list[dict[str, Any]]:
    """Return an id's rows, cheapest first, with the columns of attributions."""
    for spelling in dict.fromkeys([policy_id, re.sub(r"^(\d+)\.0$", r"\1", policy_id)]):
        if rows := _rows_with(lake, record, spelling, most):
            return rows
    ids = record.fetch(lake, POLICY_SAMPLE, Wanted(columns=["policy_id"], order=["policy_id"], limit=3))
    examples = ", ".join(map(repr, ids[0].to_pylist()))
    which = f" that bought {record.coverage!r}" if record.coverage else ""
    raise NoSuchPolicy(
        f"The run {record.run_id} has no policy {policy_id!r}{which}. Its ids look like {examples}. "
        "For a policy that has lapsed, name an earlier run."
    )


def cheapest(policy_id: str, most: int) -> Wanted:
    return Wanted({"policy_id": policy_id}, order=[PREMIUM, "exposure"], limit=most)


def _is_read_from_part_shap(record: Record) -> bool:
    """Coverages and loadings need its columns. Ids may repeat, so two tables cannot be joined."""
    return bool(record.coverage or record.coverage_names or record.loading_names)


def _rows_with(lake: Lake, record: Record, policy_id: str, most: int) -> list[dict[str, Any]]:
    if not _is_read_from_part_shap(record):
        return record.fetch(lake, ATTRIBUTIONS, cheapest(policy_id, most)).to_pylist()
    if not len(found := record.fetch_all(lake, PART_SHAP, cheapest(policy_id, _MOST_ALIKE))):
        return []
    rows = as_batch(found)
    if isinstance(record, CoverageRecord):
        own = effects_of(record).columns
        rows = record.own.place.batch(
            rows, ["policy_id", "exposure", "feature_values", "feature_levels", *own]
        )
    return sorted(explained_rows(record, rows), key=lambda row: row[PREMIUM])[:most] if len(rows) else []


def with_shap(lake: Lake, record: Record, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Add part_shap's columns to some of `policy_rows`. Rows with one id are matched by their features."""
    if _is_read_from_part_shap(record):
        return rows
    twins = record.fetch(lake, PART_SHAP, Wanted({"policy_id": rows[0]["policy_id"]})).to_pylist()

    def key(row: Policy) -> str:
        return repr((row["feature_values"], row["feature_levels"]))

    by_features = {key(twin): twin for twin in twins}
    return [by_features[key(row)] | row for row in rows]


def start_of(record: Record) -> str:
    if record.state.settings.get("covered"):
        return f"Buyers' mean in {record.reference_run}" if record.reference_run else "Buyers' mean"
    return f"Mean of {record.reference_run}" if record.reference_run else "Portfolio mean"


def loading_text(kind: str, value: float | str) -> str:
    """Describe a loading by its number, or by the column that holds it."""
    if isinstance(value, str):
        return f"the {kind} in {value}"
    return _FORMS[kind].format(100 * value if kind == "share" else value)


def part_prices(policy: Policy) -> list[str]:
    """Return each part's price with its unit, such as "0.08 claims a year" and "1,850 a claim".

    A premium that is not the product of two parts has none.
    """

    def with_unit(price: float, unit: str) -> str:
        return unit.format(money(price, price)) if "{}" in unit else f"{price:.4g} {unit}"

    return [with_unit(policy[part], KINDS[part].unit) for part in PARTS if policy.get(part) is not None]


def shown_values(record: Record, policy: Policy) -> list[str]:
    """Return a policy's feature values as text. A float32 0.7 shows as 0.7, not as 0.699999988."""
    triples = zip(
        record.state.features.values(), policy["feature_values"], policy["feature_levels"], strict=True
    )
    return [level if level is not None else shown_number(traits, value) for traits, value, level in triples]


def shown_number(traits: FeatureTraits, value: float | None) -> str:
    if value is None:
        return MISSING
    if traits.is_flag:
        return "yes" if value else "no"
    if traits.is_date:
        return str(dates.from_numbers(np.array([value]), dates.DATE_TEXT)[0])
    return f"{value:.{7 if traits.is_float32 else 10}g}"
