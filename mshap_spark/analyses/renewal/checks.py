"""The renewal stage's gate and warnings."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mshap_spark.analyses.renewal.earlier import differences
from mshap_spark.analyses.renewal.pairs import Ids
from mshap_spark.attribution.audit import ADDS_UP_TOLERANCE
from mshap_spark.checks import Check
from mshap_spark.errors import policies_have, policies_of
from mshap_spark.models.game import MOST_EXACT
from mshap_spark.parts import PREMIUM
from mshap_spark.runs.records import Record
from mshap_spark.spark.batches import matrix, vector
from mshap_spark.spark.measures import Totals, totals
from mshap_spark.spark.scan import Measure, by_name

_MOST_ERROR = 0.05


def audit(features: list[str]) -> Measure[Totals]:
    """Measure renewal_changes as it was written. Its four amounts were each computed on their own."""

    def of_batch(batch: pa.RecordBatch) -> dict[str, Any]:
        before, now, values = (
            vector(batch, "premium_before"),
            vector(batch, PREMIUM),
            matrix(batch, "contributions"),
        )
        size = np.maximum.reduce([np.abs(before), np.abs(now), np.abs(values).sum(axis=1)]).clip(1e-300)
        gaps = np.abs(before + vector(batch, "rate_change") + values.sum(axis=1) - now) / size
        is_sampled = batch["std_errors"].is_valid().to_numpy(zero_copy_only=False)
        unknown = pc.index_in(batch["unknown_before"].flatten(), pa.array(features)).to_numpy()
        return {
            "n": len(batch),
            "gap": np.where(np.isnan(gaps), np.inf, gaps).max(),
            "sampled": is_sampled.sum(),
            "errors": batch["std_errors"].flatten().to_numpy().sum(),
            "size": np.abs(values[is_sampled]).sum(),
            "unknown": np.bincount(unknown, minlength=len(features)),
        }

    names = "premium_before", PREMIUM, "contributions", "rate_change", "std_errors", "unknown_before"
    return totals(of_batch, by_name(*names), highest=["gap"])


def of_changes(found: Totals, features: list[str]) -> Iterator[Check]:
    if not found:
        return
    gap, n_sampled = float(found["gap"][0]), int(found["sampled"][0])
    message = f"Each renewal's steps add up to its new premium; the largest relative gap is {gap:.1e}."
    yield Check("renewal_adds_up", gap, ADDS_UP_TOLERANCE, message)
    error = float(found["errors"][0] / (found["size"][0] or 1))
    message = f"Every renewal is exact: none has over {MOST_EXACT} changed features in a coverage."
    if n_sampled:
        message = (
            f"{policies_have(n_sampled)} over {MOST_EXACT} changed features, so their contributions are "
            f"sampled. The standard errors come to {error:.1%} of those contributions' size."
        )
    advice = " Raise renewal.permutations." if error > _MOST_ERROR else ""
    yield Check("renewal_error", error, _MOST_ERROR, message + advice, blocking=False)
    for name, count in zip(features, found["unknown"], strict=True):
        if count:
            message = (
                f"Today's models do not know the earlier value of {name!r} for {policies_of(count)}. It "
                "counts as unchanged, so its effect is in the new rates. "
                "That is right if its levels were recoded."
            )
            yield Check("renewal_unknown_values", count, 0, message, blocking=False, feature=name)


def of_matching(ids: Ids, n_written: int, earlier: Record, today: Record) -> Iterator[Check]:
    n_unlike = ids.in_both - n_written
    message = f"renewal_changes has {n_written:,} rows for the {ids.in_both:,} ids that are in both runs."
    yield Check("renewal_row_count", max(n_unlike - ids.repeated, -n_unlike, 0), 0, message)
    if n_unlike:
        message = (
            f"Renewals leave out {policies_of(n_unlike)} whose id is on several rows with different values. "
            "Nothing says which row renews, so give the book one row for each policy."
        )
        yield Check("renewal_repeated_ids", n_unlike, 0, message, blocking=False)
    if ids.missing:
        message = f"Renewals leave out {policies_of(ids.missing)} with no id."
        yield Check("renewal_missing_ids", ids.missing, 0, message, blocking=False)
    if not ids.in_both:
        message = (
            f"No id of this book is in the run {earlier.run_id!r}, so no policy renewed. "
            "Check that portfolio.id is the same for a policy in both books."
        )
        yield Check("renewal_matches", 1, 0, message, blocking=False)
    is_same_version = today.input_version and earlier.input_version == today.input_version
    if earlier.input == today.input and (
        is_same_version or today.state.input.has_rows_of(earlier.state.input)
    ):
        message = (
            f"The run {earlier.run_id!r} has this very book, so no policy has changed. "
            "To compare with last year's, name it under renewal.against_run."
        )
        yield Check("renewal_same_book", 1, 0, message, blocking=False)
    yield from (Check("renewal_makeup", 1, 0, each, blocking=False) for each in differences(earlier, today))
