"""The first step of the parts stage: fit each coverage's estimator, test it, and keep it."""

from contextlib import nullcontext
from typing import Any

from mshap_spark.attribution.shapley.estimator import Estimator
from mshap_spark.attribution.shapley.fitting import MOST_HELD_OUT, Effort, Trial, fit_and_test, retest
from mshap_spark.attribution.shapley.pool import draw_pool
from mshap_spark.attribution.shapley.reference import reference_for
from mshap_spark.attribution.shapley.stored import as_bytes, stored_estimator
from mshap_spark.checks import Check
from mshap_spark.config.base import MOST_TREES
from mshap_spark.display.progress import doing
from mshap_spark.errors import plural
from mshap_spark.parts import SHAPLEY
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.runs.coverage_run import of_coverage
from mshap_spark.runs.run import Run
from mshap_spark.storage.tables import SHAPLEY_FITS


def estimators_for(run: Run) -> dict[str | None, Estimator]:
    """Return the estimator of each coverage that has buyers. The gate comes before the pass over the book."""
    found, rows = {}, []
    for name, book, n_buyers in run.book.by_coverage(run.record.n_policies):
        if run.record.method == SHAPLEY and n_buyers:
            with doing(name) if name else nullcontext():
                trial, fitted_by = _trial(run, name, book, n_buyers)
            run.gate(of_coverage(name, [_check(run, trial, fitted_by)]))
            found[name] = trial.estimator
            state = run.record.state.coverages[name] if name else run.record.state
            state.shapley_start = trial.estimator.start
            rows.append({"coverage": name, "fitted_by": fitted_by} | _row(trial))
    if rows or run.earlier:  # An earlier attempt may have had this method.
        run.write_rows({SHAPLEY_FITS: rows})
    return found


def _effort(run: Run) -> Effort:
    settings, gate = run.config.attribution, run.config.gates.max_shapley_error
    return Effort(
        min(settings.target_error, gate or 1), min(settings.max_trees, _most_trees(run)), settings.seed
    )


def _most_trees(run: Run) -> int:
    return MOST_TREES // (len(run.config.coverages) or 1)


def _trial(run: Run, name: str | None, book: Portfolio, n_buyers: int) -> tuple[Trial, str]:
    """Return the tested estimator, and the run that fitted it."""
    effort, mean_by, reference = _effort(run), run.config.attribution.mean, reference_for(run, name)
    if reference and (kept := stored_estimator(run.lake, reference, book)):
        policies = draw_pool(book, n_buyers, mean_by, effort.seed, MOST_HELD_OUT)
        return retest(kept, book.parts_for(kept.fit.background.frame), policies, effort), reference.run_id
    with doing("drawing the background"):
        pool = draw_pool(book, n_buyers, mean_by, effort.seed)
    return fit_and_test(book.parts, pool, effort), run.run_id


def _row(trial: Trial) -> dict[str, Any]:
    fit = trial.estimator.fit
    return {
        "n_trees": fit.n_trees,
        "n_background": len(fit.background),
        "n_tested": trial.n_tested,
        "relative_error": trial.error,
        "noise": trial.noise,
        "fit": as_bytes(fit),
    }


def _check(run: Run, trial: Trial, fitted_by: str) -> Check:
    effort, gate, n = _effort(run), run.config.gates.max_shapley_error, trial.n_tested
    message = (
        f"The contributions are {trial.error:.1%} from the Shapley values of {n:,} test "
        f"{'policy' if n == 1 else 'policies'}, after removing {trial.noise:.1%} of sampling noise. "
    )
    why = (
        _why_it_stopped(run, trial, effort)
        if fitted_by == run.run_id
        else _of_reference(trial, effort, fitted_by)
    )
    return Check("shapley_error", trial.error, gate or effort.error, message + why, blocking=gate is not None)


def _why_it_stopped(run: Run, trial: Trial, effort: Effort) -> str:
    n_trees, target = trial.estimator.fit.n_trees, f"the target of {100 * effort.error:.3g}%"
    trees = f"{n_trees:,} {plural('tree', n_trees)}"
    if trial.error <= effort.error:
        return f"That reaches {target}, with {trees}."
    if not trial.is_spent:
        return (
            f"The fit stopped at {trees}, where it met {target} on another sample. "
            f"For more trees, set attribution.target_error below {effort.error:g}."
        )
    most = _most_trees(run)
    way_out = (
        f"Raise attribution.max_trees, up to {most:,}, or accept"
        if effort.trees < most
        else "That is the limit, so accept"
    )
    return f"The budget of {effort.trees:,} trees ran out before {target}. {way_out} more error."


def _of_reference(trial: Trial, effort: Effort, run_id: str) -> str:
    way_out = " Make a new reference run, or accept more error." if trial.error > effort.error else ""
    return f"The fit is that of the reference run {run_id!r}.{way_out}"
