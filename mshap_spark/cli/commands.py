"""The command line. Each command imports what it needs, so that `--help` is instant."""

import atexit
import gc
import io
import logging
import os
import shlex
import sys
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from mshap_spark.errors import GateError, MshapError

if TYPE_CHECKING:
    from mshap_spark.config import Config
    from mshap_spark.storage.lake import Lake

app = typer.Typer(
    help="Why each frequency × severity price is what it is, for every policy in the book.",
    epilog="Exit status: 0 done, 2 bad config or input, 3 a gate failed, 1 anything else.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,  # Rich's hook can hide a failure from Databricks.
)

DASHES_ALLOWED = {"ignore_unknown_options": True}  # An id may be negative, and a query may open with `--`.
ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The YAML config.")]
LatestRun = Annotated[str | None, typer.Option(help="By default, the book's latest complete run.")]
Day = Annotated[
    str | None,
    typer.Option(metavar="DAY", help="The day that the run stands for. By default, that of its first start."),
]
OneCoverage = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Only this coverage, among its buyers. By default, the total."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Write JSON, at full precision.")]
Variables = Annotated[
    list[str] | None, typer.Option("--var", metavar="NAME=VALUE", help="Set one of the config's variables.")
]


@app.command()
def demo(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to work.")] = Path("mshap-demo"),
) -> None:
    """Make a portfolio, train and register two models, run it, and explain a renewal."""
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    from mshap_spark.display.progress import progress

    with progress("demo") as say:
        from mshap_spark.demo.project import make_project

        config = make_project(folder)
        say(f"a synthetic book, three registered XGBoost models and {config}")
    with _starting_spark(config, {}, None, is_whole_run=True):
        from mshap_spark.cli.demo import run_demo

        run_demo(config, _program_name())


@app.command()
def init(
    portfolio: Annotated[str, typer.Argument(metavar="PORTFOLIO", help="A Delta table, Parquet or CSV.")],
    frequency: Annotated[
        str | None, typer.Argument(metavar="[FREQUENCY]", help="A model's file, or its MLflow URI.")
    ] = None,
    severity: Annotated[
        str | None,
        typer.Argument(metavar="[SEVERITY]", help="Likewise. Without it, the first model is of the premium."),
    ] = None,
    coverage: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=MODEL[,MODEL]",
            help="In place of those: a coverage and its one or two models. Repeat it.",
        ),
    ] = None,
    exposure_as: Annotated[
        str | None,
        typer.Option(
            metavar="HOW",
            help="How each frequency or premium model used exposure: offset, weight, feature or none.",
        ),
    ] = None,
    config: Annotated[Path, typer.Option(metavar="FILE", help="The config to write.")] = Path("config.yml"),
    table: Annotated[bool, typer.Option("--table", help="PORTFOLIO is catalog.schema.table.")] = False,
    tracking_uri: Annotated[str | None, typer.Option(metavar="URI", help="MLflow's.")] = None,
) -> None:
    """Write a starting config from a portfolio and its models."""
    from mshap_spark.cli.draft import Request
    from mshap_spark.cli.init import init, models_by_role
    from mshap_spark.display.terminal import show

    models = models_by_role([each for each in (frequency, severity) if each is not None], coverage or [])
    still_open = init(Request(portfolio, models, table, exposure_as, tracking_uri, config))
    show("", f"Wrote {config}. {'Fill in what only you know:' if still_open else 'Check the columns above.'}")
    show(*(f"  {line}" for line in still_open), f"Next: {_program_name()} check {shlex.quote(str(config))}")


@app.command()
def check(config: ConfigFile, as_of: Day = None, var: Variables = None) -> None:
    """Test a config, its models, its columns and its rights to write, without making a run."""
    from mshap_spark.config.variables import from_arguments

    with _starting_spark(config, from_arguments(var), as_of, is_whole_run=False):
        from mshap_spark.cli.check import check

        check(*_config_and_lake(config, var, as_of))


@app.command()
def run(
    config: ConfigFile,
    run_id: Annotated[
        str | None, typer.Option(help="Names the run. Using it again replaces that run's rows.")
    ] = None,
    stages: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="Some of: start, parts, combine, publish, or an analysis by its key in the config. "
            "Or finish, for all that the run has not done.",
        ),
    ] = None,
    as_of: Day = None,
    skip_complete: Annotated[
        bool, typer.Option("--skip-complete", help="Do nothing if this run id is already complete.")
    ] = False,
    var: Variables = None,
) -> None:
    """Attribute every policy's premium, and write the Delta tables."""
    from mshap_spark.config.variables import from_arguments

    variables, as_of = from_arguments(var), as_of or None  # A job's parameter may be left empty.
    with _starting_spark(config, variables, as_of, is_whole_run=stages is None and not skip_complete):
        from mshap_spark.pipeline.run import run

        run(
            config,
            run_id=run_id,
            stages=stages,
            as_of=as_of,
            variables=variables,
            skip_complete=skip_complete,
        )


@app.command()
def tasks(config: ConfigFile, var: Variables = None) -> None:
    """Print a scheduler's tasks as JSON: each stage of the config, with those that it waits for."""
    import json

    from mshap_spark.pipeline.plan import task_graph

    print(json.dumps(task_graph(_config_and_lake(config, var)[0])))


@app.command(context_settings=DASHES_ALLOWED)
def explain(
    config: ConfigFile,
    policy_id: Annotated[
        str | None,
        typer.Argument(
            metavar="POLICY_ID",
            help="""The id, the row's number from 1, or a condition such as "age < 25".""",
        ),
    ] = None,
    run_id: LatestRun = None,
    surrogate: Annotated[
        bool, typer.Option("--surrogate", help="Show its factors in the GLM surrogate.")
    ] = False,
    coverage: OneCoverage = None,
    exact: Annotated[
        bool, typer.Option("--exact", help="Compute its Shapley values now, with the run's models and Spark.")
    ] = False,
    change: Annotated[bool, typer.Option("--change", help="Show why its price changed at renewal.")] = False,
    where: Annotated[
        str | None,
        typer.Option(metavar="CONDITION", help="A condition in SQL, which is never read as an id."),
    ] = None,
    as_json: AsJson = False,
    var: Variables = None,
) -> None:
    """Show a policy's price from the portfolio mean up, or a segment's against the book."""
    from mshap_spark.report.explain.command import Question, explain

    asked = Question(policy_id, where, coverage, change, surrogate, exact, as_json)
    explain(*_config_and_lake(config, var), run_id, asked)


@app.command()
def quote(
    config: ConfigFile,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The quotes: a CSV, a workbook or Parquet.")],
    run_id: LatestRun = None,
    as_json: AsJson = False,
    csv: Annotated[
        bool, typer.Option("--csv", help="Write a row for each quote, at full precision.")
    ] = False,
    var: Variables = None,
) -> None:
    """Price and explain new policies with a published run's models. It needs no Spark."""
    from mshap_spark.cli.quote import quote

    quote(*_config_and_lake(config, var), file, run_id, as_json, csv)


@app.command(context_settings=DASHES_ALLOWED)
def sql(
    config: ConfigFile,
    query: Annotated[
        str, typer.Argument(metavar="QUERY", help="Spark SQL. latest_<table> is the latest complete run.")
    ],
    csv: Annotated[bool, typer.Option("--csv", help="Write every row as CSV, at full precision.")] = False,
    run_id: Annotated[str | None, typer.Option(help="Narrow every table and view to this run.")] = None,
    var: Variables = None,
) -> None:
    """Query the output tables and views by their bare names."""
    from mshap_spark.cli.sql import run_query

    run_query(_config_and_lake(config, var)[1], query, run_id, csv)


@app.command()
def export(
    config: ConfigFile,
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="A .csv for Radar, an .xlsx for people, or a .json for a program."
        ),
    ],
    part: Annotated[
        str | None,
        typer.Option(
            help="frequency, severity or premium. By default a CSV has the premium, and any other file all."
        ),
    ] = None,
    run_id: LatestRun = None,
    surrogate: Annotated[
        bool, typer.Option("--surrogate", help="Write the GLM surrogate's factors instead.")
    ] = False,
    coverage: OneCoverage = None,
    fair: Annotated[
        bool, typer.Option("--fair", help="Write the table of the fair prices, with no protected factor.")
    ] = False,
    var: Variables = None,
) -> None:
    """Write the rating factors, as agreed."""
    from mshap_spark.report.export.command import export_factors

    export_factors(*_config_and_lake(config, var), file, part, run_id, surrogate, coverage, fair)


@app.command()
def report(
    config: ConfigFile,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The .html file to write.")],
    run_id: LatestRun = None,
    coverage: OneCoverage = None,
    var: Variables = None,
) -> None:
    """Write one self-contained HTML report, to read offline or to print."""
    from mshap_spark.display.progress import progress
    from mshap_spark.display.terminal import show

    with progress("report"):
        from mshap_spark.report.page import write_report

        written = write_report(*_config_and_lake(config, var), file, run_id, coverage)
    show(f"{file} has the report of run {written}.")


@app.command()
def prune(
    config: ConfigFile,
    keep: Annotated[int, typer.Option(min=1, help="How many of the newest complete runs stay whole.")] = 4,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would be dropped.")] = False,
    var: Variables = None,
) -> None:
    """Drop old runs' per-policy rows, and compact. Aggregates and approved or reference runs stay."""
    from mshap_spark.cli.prune import prune_book

    prune_book(*_config_and_lake(config, var), keep, dry_run)


def main() -> None:
    """Run the command line. Success returns, since a Databricks task fails even on SystemExit(0)."""
    _quieten_mlflow()
    _collect_less_garbage()
    # An ASCII log must not fail a finished run over a × or a bar.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _run_command()
    except SystemExit as ended:
        if ended.code:
            raise
    except MshapError as error:
        heading = "A gate failed" if isinstance(error, GateError) else "Error"
        _fail(f"{heading}: {error}", error.exit_status)
    except ModuleNotFoundError as error:
        if error.name not in ("pyspark", "py4j"):
            raise
        _fail("Error: there is no Spark here. Install mshap-spark with its [local] extra.", 1)


def _run_command() -> None:
    """Run the command, naming any damaged table. The tables are imported only after an error, for speed."""
    try:
        app(prog_name="mshap-spark")
    except Exception as error:
        from mshap_spark.analyses.registry import all_tables
        from mshap_spark.storage.damage import damage_in

        if damage := damage_in(error, all_tables()):
            raise damage from None
        raise


def _starting_spark(
    config: Path, variables: Mapping[str, str], as_of: str | None, is_whole_run: bool
) -> AbstractContextManager[None]:
    """Start Spark's JVM early, so that it boots while Python imports the rest.

    If pyspark is imported already, we are inside another program, and leave its process alone.
    """
    if "pyspark" in sys.modules or not config.is_file():  # A pipe can be read only once.
        return nullcontext()
    from mshap_spark.analyses.registry import load_config
    from mshap_spark.config.days import read_day
    from mshap_spark.spark.session import starting_early

    settings = load_config(config, variables, None if as_of is None else read_day(as_of))
    return starting_early(settings.catalog_folder, is_whole_run, settings.portfolio.path)


def _config_and_lake(
    config: Path, variables: list[str] | None, as_of: str | None = None
) -> "tuple[Config, Lake]":
    from mshap_spark.analyses.registry import load_config, open_lake
    from mshap_spark.config.days import read_day
    from mshap_spark.config.variables import from_arguments

    settings = load_config(config, from_arguments(variables), None if as_of is None else read_day(as_of))
    return settings, open_lake(settings)


def _fail(message: str, status: int) -> NoReturn:
    from mshap_spark.display.terminal import note

    for line in message.splitlines():
        note(line)
    ended = SystemExit(message)  # Databricks shows this text as the task's error; a shell gets the status.
    ended.code = status
    raise ended from None


def _collect_less_garbage() -> None:
    """Our imports make many objects that live to the end, and Python would search them again and again."""
    if "pyspark" not in sys.modules:  # Else we are inside another program.
        gc.set_threshold(20_000)
        atexit.register(gc.freeze)


def _quieten_mlflow() -> None:
    os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "WARNING")
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
    logging.getLogger("alembic.runtime.migration").disabled = True


def _program_name() -> str:
    """Return the command that starts this program, even if its environment is not activated."""
    from shutil import which

    from mshap_spark.display.terminal import nearby

    if which("mshap-spark") or Path(sys.argv[0]).name != "mshap-spark":
        return "mshap-spark"
    return shlex.quote(nearby(sys.argv[0]))
