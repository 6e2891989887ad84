"""The run that renewals start from, and how its makeup differs from today's."""

from collections.abc import Iterator
from datetime import UTC, datetime

from mshap_spark.analyses.renewal.config import RenewalConfig
from mshap_spark.errors import InputError, listing
from mshap_spark.runs.history import record_before, require_record
from mshap_spark.runs.records import Record
from mshap_spark.runs.run import Run


def earlier_run(run: Run) -> Record | None:
    """Return it, or None for a book's first run. Raise InputError if its policies cannot be matched."""
    wanted = run.config.section(RenewalConfig).against_run
    today = run.config.as_of, run.earlier.started_at if run.earlier else datetime.now(UTC)
    if wanted in (None, run.run_id):  # The named run itself may be run from the same config.
        earlier = None if wanted else record_before(run.lake, run.config.name, today, run.run_id)
    else:
        try:
            earlier = require_record(run.lake, run.config.name, wanted, complete=True)
        except InputError as error:
            raise InputError(f"renewal.against_run: {error}") from None
    if earlier and (problem := _problem(earlier, today[0] < earlier.as_of)):
        raise InputError(
            f"Renewals start from the run {earlier.run_id!r}, but {problem}. "
            "Name another under renewal.against_run, or leave `renewal` out of this run."
        )
    return earlier


def _problem(earlier: Record, is_later: bool) -> str | None:
    if is_later:
        return f"it has a later as_of, {earlier.as_of}"
    if earlier.pruned_at:
        return f"it was pruned on {earlier.pruned_at:%Y-%m-%d}, so it has no policies"
    if "id" not in earlier.state.settings["portfolio"]:
        return "it had no portfolio.id, so its policies are only numbered"
    return None


def differences(earlier: Record, today: Record) -> Iterator[str]:
    """Yield a sentence for whatever was added or removed, which says where its effect is counted."""
    kinds = {
        "feature": (
            earlier.feature_names,
            today.feature_names,
            "the new rates",
            "the overall level of rates",
        ),
        "coverage": (
            earlier.coverage_names,
            today.coverage_names,
            "the new rates or, if it is optional, under its `covered` column",
            "the overall level of rates",
        ),
        "loading": (earlier.loading_names, today.loading_names, "the loadings", "the loadings"),
    }
    if bool(earlier.loading_names) != bool(today.loading_names):
        del kinds["loading"]
        yield (
            f"Only {'this' if today.loading_names else 'the earlier'} run has loadings, so the two prices "
            "cannot be compared. Compare the premiums, which are before loadings."
        )
    for kind, (before, now, came_in, went_in) in kinds.items():
        if came := [name for name in now or () if name not in (before or ())]:
            yield f"The earlier run lacked the {kind} {listing(came)}. Its effect counts in {came_in}."
        if went := [name for name in before or () if name not in (now or ())]:
            yield f"This run lacks the {kind} {listing(went)}. The loss of its effect counts in {went_in}."
