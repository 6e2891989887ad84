"""The base class of every config section, and the types of its values."""

import os
import re
from os import PathLike
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

from mshap_spark.errors import InputError

SQLITE = "sqlite:///"
MOST_BACKGROUND = 10_000  # Rows. The driver holds them, and every task is sent them.
MOST_TREES = 1_000  # Of `method: shapley`, in all coverages together. A worker holds their lookup tables.


def is_uri(location: str) -> bool:
    """Tell `s3://…` and `models:/…` from a local path. One letter before the colon is a drive."""
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", location) is not None


def require_local(path: PathLike[str]) -> None:
    """Refuse a URI for a file that Python opens itself. As a path, `s3://a/b` would name a local folder."""
    if is_uri(text := os.fspath(path)):
        raise InputError(
            f"{text.partition(':')[0]}: paths work only for the portfolio, the models and the output. "
            f"Give a local path for {text.rpartition('/')[2]}. On Databricks, one under /Volumes will do."
        )


def _absolute(location: str, info: ValidationInfo) -> str:
    """Make a local path absolute, starting from the config's folder."""
    if is_uri(location) or not info.context:
        return location
    # Links are not followed: `latest.csv` keeps its name wherever it points.
    return os.path.abspath(info.context["folder"] / os.path.expanduser(location))  # noqa: PTH100, PTH111


def _absolute_database(uri: str, info: ValidationInfo) -> str:
    return SQLITE + _absolute(uri.removeprefix(SQLITE), info) if uri.startswith(SQLITE) else uri


def _not_a_boolean(value: Any) -> Any:
    if isinstance(value, bool):  # pydantic would read `true` as 1.
        raise ValueError("give a number of rows, such as 1000")
    return value


SampleSize = Annotated[int, BeforeValidator(_not_a_boolean), Field(ge=1, le=MOST_BACKGROUND)]
Seed = Annotated[int, Field(ge=0, lt=2**31)]
Text = Annotated[str, Field(min_length=1)]
Location = Annotated[
    Text, BeforeValidator(lambda v: str(v) if isinstance(v, PathLike) else v), AfterValidator(_absolute)
]
Database = Annotated[Text, AfterValidator(_absolute_database)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _bare_key_is_empty(cls, value: Any) -> Any:
        return {} if value is None else value
