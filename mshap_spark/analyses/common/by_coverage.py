"""Running an optional analysis on each coverage that its section asks for, and on their total."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from mshap_spark.analyses.common.coverage_config import ByCoverage
from mshap_spark.checks import Check
from mshap_spark.config.levels import features_in
from mshap_spark.display.progress import doing
from mshap_spark.errors import InputError, closest, listing, raise_all
from mshap_spark.parts import TOTAL
from mshap_spark.runs.coverage_run import each_coverage, runs_before_record
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.storage.table import Table


def by_coverage(stage: Stage, kind: type[ByCoverage], tables: Sequence[Table]) -> Stage:
    """Return a stage that is `stage` itself on a book that names no coverage."""

    def run_all(run: Run) -> str:
        if not run.config.coverages:
            return stage.run(run)
        obstacles = run.config.section(kind).obstacles(run.config)
        run.log(_left_out(run, obstacles))
        for notes in run.record.state.notes, *(own.notes for own in run.record.state.coverages.values()):
            notes.pop(kind.key, None)  # An earlier attempt may have had other coverages.
        with each_coverage(run) as runs:
            runs[-1].write_rows({table: [] for table in tables})
            chosen = [each for each in runs if obstacles.get(each.coverage, "not asked for") is None]
            for each in chosen:
                with doing(each.coverage or TOTAL), _naming_errors(each, kind):
                    run.note(f"  {each.coverage or TOTAL}: {stage.run(each)}")
        return ", ".join(each.coverage or TOTAL for each in chosen) or "no policy bought those coverages"

    def checking(check: Callable[[Run], object], has_book: bool) -> Callable[[Run], object]:
        def check_all(run: Run) -> None:
            settings = run.config.section(kind)
            if has_book:
                raise_all(list(_unknown_features(settings, run.book.features)))
            obstacles = settings.obstacles(run.config)
            for each in runs_before_record(run, has_book):
                if obstacles.get(each.coverage, "not asked for") is None:
                    with _naming_errors(each, kind):
                        check(each)

        return lambda run: (check_all if run.config.coverages else check)(run)

    return replace(
        stage,
        run=run_all,
        check_settings=checking(stage.check_settings, has_book=False),
        check_portfolio=checking(stage.check_portfolio, has_book=True),
    )


def _left_out(run: Run, obstacles: dict[str | None, str | None]) -> Iterator[Check]:
    """Say what the analysis cannot be run on. That is no warning, since the config did not name it."""
    for name, cause in obstacles.items():
        if cause:
            message = f"Left out of {run.stage}: {cause}."
            run.note(f"  {message}")
            yield Check("left_out", None, None, message, blocking=False, outcome=True, coverage=name)


def _unknown_features(settings: ByCoverage, features: list[str]) -> Iterator[str]:
    """A coverage ignores a feature that it lacks, so look for misspellings in the whole book."""
    for key in settings.by_feature:
        for name in features_in(getattr(settings, key)):
            if name not in features:
                hint = closest(name, features) or f" They have {listing(features, 20)}."
                yield f"{settings.key}.{key}: no model has a feature {name!r}.{hint}"


@contextmanager
def _naming_errors(run: Run, kind: type[ByCoverage]) -> Iterator[None]:
    try:
        with run.naming_errors():
            yield
    except InputError as error:
        if type(error) is not InputError:
            raise
        way_out = (
            f"To go on without {run.coverage or 'the total'}, list the others under {kind.key}.coverages."
        )
        raise InputError(f"{error}\n{way_out}") from error.__cause__
