"""The reference run, whose fit a later run uses."""

from mshap_spark.errors import InputError
from mshap_spark.runs.coverage_record import counterpart, coverage_record
from mshap_spark.runs.records import Record
from mshap_spark.runs.run import Run


def reference_for(run: Run, coverage: str | None) -> Record | None:
    """Return its record of a coverage. From any mean but the fit's, no contributions are Shapley values."""
    if (reference := run.reference) is None:
        return None
    ours = coverage_record(run.record, coverage) if coverage else run.record
    theirs, way_out = counterpart(reference, coverage), "Make a new reference run"
    if reference.reference_run:
        cause, way_out = "has a reference run of its own", f"Name {reference.reference_run!r} instead"
    elif reference.pruned_at:
        cause = "was pruned"
    elif reference.mean_by != run.config.attribution.mean:
        cause = f"has attribution.mean: {reference.mean_by}"
    elif theirs is None:
        cause = f"had no buyers of {coverage!r}"
    elif not theirs.has_models_of(ours):
        cause = "has other models"
    else:
        return theirs
    raise InputError(
        f"attribution.reference_run: the run {reference.run_id!r} {cause}, so this run cannot use its "
        f"Shapley values. {way_out}, or leave the key out."
    )
