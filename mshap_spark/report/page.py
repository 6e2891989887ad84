"""Building the HTML report, for a file, for MLflow or for a Python caller."""

from collections.abc import Iterator, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup
from pyspark.sql import SparkSession

from mshap_spark.analyses.registry import ANALYSES, load_config, open_lake
from mshap_spark.analyses.report_section import Chapter
from mshap_spark.config import Config, ConfigSource
from mshap_spark.display.blocks import Section
from mshap_spark.display.files import require_folder, write_whole
from mshap_spark.display.terminal import plain
from mshap_spark.errors import InputError
from mshap_spark.report import contributions, makeup, overview
from mshap_spark.report.plots import Plots
from mshap_spark.runs.history import published_record
from mshap_spark.runs.results import Results
from mshap_spark.storage.coverage_tables import RUN_LOADINGS
from mshap_spark.storage.lake import Lake


class Report(Plots):
    """One run's plots, and the page that has them all."""

    def html(self) -> str:
        """Return the report as one self-contained HTML page."""
        sections = [
            Section(name, title, list(blocks(results)))
            for (name, title, blocks, table), results in _chapters(self._results)
            if table is None or results.has(table)
        ]
        sections = [section for section in sections if section.blocks]
        templates = Environment(
            autoescape=True, undefined=StrictUndefined, finalize=_printable, trim_blocks=True
        )
        page = files(__package__).joinpath("page.html").read_text("utf-8")
        style = files(__package__).joinpath("page.css").read_text("utf-8")
        return templates.from_string(page).render(
            record=self._record,
            sections=sections,
            style=Markup(style),
            kind=lambda block: type(block).__name__,
        )


def load_report(
    config: ConfigSource,
    *,
    run_id: str | None = None,
    coverage: str | None = None,
    variables: Mapping[str, Any] | None = None,
    spark: SparkSession | None = None,
) -> Report:
    """Return a run's plots and page. The default run is the book's latest complete one.

    With `coverage`, they are of that coverage alone, among its buyers.
    """
    settings = load_config(config, variables)
    return Report(
        _results(settings, open_lake(settings, spark), None if run_id is None else str(run_id), coverage)
    )


def write_report(
    config: Config, lake: Lake, path: Path, run_id: str | None, coverage: str | None = None
) -> str:
    """Write a run's page to `path`, and return the run's id."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page, and {path} is not named as one. End it in .html.")
    require_folder(path)
    results = _results(config, lake, run_id, coverage)
    write_whole(path, Report(results).html().encode())
    return results.record.run_id


def _chapters(results: Results) -> Iterator[tuple[Chapter, Results]]:
    """Yield each chapter with the results that it shows. An optional analysis has one for each coverage."""
    first = [
        Chapter("summary", "Summary", overview.summary),
        *([Chapter("coverages", "Coverages", makeup.coverages)] if results.record.coverage_names else []),
        Chapter("loadings", "Loadings", makeup.loadings, RUN_LOADINGS),
        Chapter("drivers", "What drives the premium", contributions.drivers),
        Chapter("policies", "Single policies", contributions.policies),
    ]
    yield from ((chapter, results) for chapter in first)
    for analysis in ANALYSES:
        for j, (label, own) in enumerate(analysis.results_in(results).items(), 1):
            for each in analysis.section.chapters:
                yield (
                    each._replace(id=f"{each.id}-{j}", title=f"{each.title}: {label}") if label else each,
                    own,
                )
    yield Chapter("checks", "Checks", overview.checks), results


def _results(config: Config, lake: Lake, run_id: str | None, coverage: str | None) -> Results:
    record = published_record(lake, config, run_id)
    return Results(lake, record, config.report.currency).of_coverage(coverage).read_all()


def _printable(value: Any) -> Any:
    """Escape control characters, which could be invisible or reverse the text around them."""
    return plain(value).plain if isinstance(value, str) and not isinstance(value, Markup) else value
