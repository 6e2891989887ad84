"""The `init` command: look at a portfolio and its models, and write a config for them."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import get_args

from mshap_spark.cli.draft import EXPOSURE_CHOICES, ROLES, Model, Request, draft, find_roles
from mshap_spark.config import SQLITE, ExposureAs, MlflowConfig, PartOptions, PortfolioConfig
from mshap_spark.config.premium import require_coverage_names
from mshap_spark.display.files import require_folder, write_whole
from mshap_spark.display.progress import progress
from mshap_spark.display.terminal import show_line
from mshap_spark.errors import InputError
from mshap_spark.models import libraries
from mshap_spark.models.building import errors_prefixed
from mshap_spark.models.errors import NeedsFeatures, NeedsLevels
from mshap_spark.models.features import positional_names
from mshap_spark.models.levels import Vocabulary
from mshap_spark.models.rating_table.table import RatingTable
from mshap_spark.models.sources import fetch, mlflow_at
from mshap_spark.parts import PARTS, PREMIUM, role_of, split_role
from mshap_spark.portfolio import source
from mshap_spark.portfolio.files.csv_files import WantedColumns
from mshap_spark.portfolio.files.workbooks import SeveralSheetsError
from mshap_spark.spark.session import get_spark, on_platform


def init(request: Request) -> list[str]:
    """Write the config, and return a note for each line that the user must still fill in."""
    _check_request(request)
    keys = {"table" if request.is_table else "path": request.portfolio}
    section = PortfolioConfig.model_validate(keys, context={"folder": Path.cwd()})
    source.require_local_path(section, "Name a file or a folder, or add --table.")
    with (
        progress("models"),
        mlflow_at(MlflowConfig(tracking_uri=request.tracking_uri or _default_tracking_uri(request.path))),
    ):
        models = {role: _model(role, location) for role, location in request.models.items()}
    features = {name for model in models.values() for name in model.names}
    with progress("portfolio"):
        columns, sheets = _columns(section, features, request.path)
    roles = find_roles(columns, features)
    lines = list(draft(request, roles, models, columns, sheets))
    write_whole(request.path, "".join(f"{line}\n" for line in lines).encode())
    for key in ROLES:
        show_line(key, roles.get(key, "(not found: if the book has one, name it in the config)"))
    return [f"Line {number}: {line.remark}" for number, line in enumerate(lines, 1) if line.is_open]


def models_by_role(given: Sequence[str], coverages: Sequence[str]) -> dict[str, str]:
    """Read the command's models: one or two of the whole book, or each coverage's as NAME=MODEL[,MODEL]."""
    if bool(given) == bool(coverages):
        raise InputError(
            "Name the book's one or two models, or each coverage's with --coverage, but not both."
        )
    models: dict[str, Sequence[str]] = {}
    for text in coverages:
        name, equals, listed = text.partition("=")
        if not equals or listed.count(",") > 1 or name in models:
            raise InputError(
                f"--coverage is NAME=FREQUENCY,SEVERITY or NAME=PREMIUM, once for each name, not {text!r}."
            )
        models[name] = listed.split(",")
    try:
        models = require_coverage_names(models) if models else {"": given}
    except ValueError as error:
        raise InputError(f"--coverage: {error}.") from None
    return {
        role_of(name, part): location
        for name, own in models.items()
        for part, location in zip(PARTS if len(own) > 1 else [PREMIUM], own, strict=True)
    }


def _check_request(request: Request) -> None:
    if request.path.exists():
        raise InputError(f"{request.path} exists, and init writes over nothing. Name another with --config.")
    require_folder(request.path)
    if request.exposure_as not in (None, *get_args(ExposureAs)):
        raise InputError(f"--exposure-as is {EXPOSURE_CHOICES}, not {request.exposure_as!r}.")
    if not all((request.portfolio, *request.models.values())):
        raise InputError("The portfolio and every model need a name, and one is empty.")


def _default_tracking_uri(path: Path) -> str | None:
    """Return the tracking URI that a run of this config will default to, or None for the environment's."""
    is_named = "MLFLOW_TRACKING_URI" in os.environ or on_platform()
    return None if is_named else f"{SQLITE}{path.resolve().with_name('mlflow.db')}"


def _model(role: str, location: str) -> Model:
    """Read what a model stores about itself, and note each key that the config must supply instead."""
    with errors_prefixed(f"The {role} model {location}"):
        fetched = fetch(location, split_role(role)[1])
        try:
            parsed = libraries.read(fetched.model, PartOptions(), fetched.signature)
        except NeedsFeatures as error:
            return Model(lacks={"features": f"The model {error}."})
        except NeedsLevels as error:
            return Model(lacks={"levels": f"The model {error}."})
    names = [feature.name for feature in parsed.features]
    lacks = {}
    nameless = [feature.name for feature in parsed.features if type(feature.levels) is Vocabulary]
    if names == positional_names(len(names)):
        names = list(fetched.signature) if len(fetched.signature) == len(names) else []
    if not names:
        lacks["features"] = f"The model has no names. List its {len(parsed.features)} columns, in order."
    if parsed.link is None:
        lacks["link"] = f"Say which link the objective {parsed.objective!r} has: identity, log or logit."
    return Model(names, nameless, lacks, "none" if isinstance(fetched.model, RatingTable) else None)


def _columns(
    section: PortfolioConfig, features: Collection[str], config: Path
) -> tuple[list[str], list[str]]:
    """Return the portfolio's column names, and the sheets to choose from if several could hold it."""
    spark = get_spark(config.resolve().parent if section.table else None)
    with source.reading(section):
        try:
            pin, sheets = source.pin(spark, section, WantedColumns(features)), []
        except SeveralSheetsError as error:
            sheets = error.sheets
            section = section.model_copy(update={"sheet": sheets[0]})
            pin = source.pin(spark, section, WantedColumns(features))
        return [*source.read(spark, section, pin).names, *pin.left_out], sheets
