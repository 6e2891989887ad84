"""How a stage declares itself to the pipeline."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mshap_spark.config import Config
from mshap_spark.portfolio.files.csv_files import WantedColumns
from mshap_spark.portfolio.portfolio import Portfolio
from mshap_spark.runs.records import Record
from mshap_spark.spark.scan import Measure

if TYPE_CHECKING:
    from mshap_spark.runs.run import Run


@dataclass(frozen=True)
class Stage:
    """Only `run` is required. It does the work, and returns a line for the progress log."""

    run: Callable[["Run"], str]

    # The start stage calls these two, so that an InputError comes before any SHAP is computed.
    check_settings: Callable[["Run"], object] = lambda _: None  # Before the portfolio is read.
    check_portfolio: Callable[["Run"], object] = lambda _: None  # Once `run.book` is ready.
    # Columns that the stage needs beyond the run's own, so that a CSV's numbers are inspected in them too.
    columns_read: Callable[["Run"], WantedColumns] = lambda _: WantedColumns()

    # Keyed measures that the stage will ask for, so that an earlier stage's pass can compute them too.
    measures_of_input: Callable[["Run", Portfolio], Iterable[Measure[Any]]] = lambda *_: ()
    measures_of_parts: Callable[["Run"], Iterable[Measure[Any]]] = lambda _: ()  # Over part_shap.

    # For the MLflow run. Metrics cannot be deleted, so a rerun with other `params` gets a new one.
    params: Callable[["Run"], Mapping[str, str]] = lambda _: {}
    metrics: Callable[["Run"], Mapping[str, float]] = lambda _: {}
    tags: Callable[["Run"], Mapping[str, str]] = lambda _: {}
    logs_failure: bool = False  # Whether the run is logged there even if this stage's gate fails.

    # The ids of the other runs that the stage read for this record. `prune` keeps them.
    runs_used: Callable[[Record], Iterable[str | None]] = lambda _: ()
    # Whether to rerun this stage too when the named ones are rerun, although it does not depend on them.
    is_outdated: Callable[[Record, Config, Collection[str]], bool] = lambda *_: False
