"""Building the HTML report, for a file, for MLflow or for a Python caller."""

from collections.abc import Mapping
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
from mshap_spark.report import contributions, overview
from mshap_spark.report.plots import Plots
from mshap_spark.runs.records import require_record
from mshap_spark.runs.results import Results
from mshap_spark.storage.lake import Lake


class Report(Plots):
    """One run's plots, and the page that has them all."""

    def html(self) -> str:
        """Return the report as one self-contained HTML page."""
        sections = [
            Section(name, title, list(blocks(self._results)))
            for name, title, blocks, table in _chapters()
            if table is None or self._results.has(table)
        ]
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
    variables: Mapping[str, Any] | None = None,
    spark: SparkSession | None = None,
) -> Report:
    """Return a run's plots and page. The default run is the book's latest complete one."""
    settings = load_config(config, variables)
    return Report(_results(settings, open_lake(settings, spark), None if run_id is None else str(run_id)))


def write_report(config: Config, lake: Lake, path: Path, run_id: str | None) -> str:
    """Write a run's page to `path`, and return the run's id."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page, and {path} is not named as one. End it in .html.")
    require_folder(path)
    results = _results(config, lake, run_id)
    write_whole(path, Report(results).html().encode())
    return results.record.run_id


def _chapters() -> list[Chapter]:
    return [
        Chapter("summary", "Summary", overview.summary),
        Chapter("drivers", "What drives the premium", contributions.drivers),
        Chapter("policies", "Single policies", contributions.policies),
        *(chapter for analysis in ANALYSES for chapter in analysis.section.chapters),
        Chapter("checks", "Checks", overview.checks),
    ]


def _results(config: Config, lake: Lake, run_id: str | None) -> Results:
    record = require_record(lake, config.name, run_id, complete=True)
    return Results(lake, record, config.report.currency).read_all()


def _printable(value: Any) -> Any:
    """Escape control characters, which could be invisible or reverse the text around them."""
    return plain(value).plain if isinstance(value, str) and not isinstance(value, Markup) else value
