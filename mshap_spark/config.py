"""The config file: its keys, and how it is read."""

import json
import os
import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

import yaml
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from mshap_spark.errors import InputError, closest

AlphaRule = Literal["absolute", "squared", "uniform", "raw", "centred"]
ExposureAs = Literal["offset", "weight", "feature", "none"]
LinkName = Literal["identity", "log", "logit"]
Mean = Literal["rows", "exposure"]

SQLITE = "sqlite:///"


def is_uri(location: str) -> bool:
    """Tell `s3://…` and `models:/…` from a local path. One letter before the colon is a drive."""
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", location) is not None


def _anchor(location: str, info: ValidationInfo) -> str:
    if is_uri(location) or not info.context:
        return location
    # Links are not followed: `latest.csv` keeps its name wherever it points.
    return os.path.abspath(info.context["folder"] / os.path.expanduser(location))  # noqa: PTH100, PTH111


def _anchor_database(uri: str, info: ValidationInfo) -> str:
    return SQLITE + _anchor(uri.removeprefix(SQLITE), info) if uri.startswith(SQLITE) else uri


Text = Annotated[str, Field(min_length=1)]
Location = Annotated[
    Text, BeforeValidator(lambda v: str(v) if isinstance(v, PathLike) else v), AfterValidator(_anchor)
]
Database = Annotated[Text, AfterValidator(_anchor_database)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _bare_key_is_empty(cls, value: Any) -> Any:
        return {} if value is None else value


class PortfolioConfig(_Section):
    path: Location | None = None
    format: Literal["delta", "parquet", "csv"] | None = None
    table: Text | None = None
    id: Text | None = None
    exposure: Text | None = None
    claim_count: Text | None = None
    claim_amount: Text | None = None
    partitions: int | None = Field(None, ge=1, le=100_000)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.path is None) == (self.table is None):
            raise ValueError("give either path or table")
        return self


class PartOptions(_Section):
    """What a model cannot say for itself."""

    exposure_as: ExposureAs = "none"
    features: list[Text] | dict[str, Text] | None = None
    link: LinkName | None = None
    missing: float | None = None
    levels: dict[str, list[Any]] = {}


class PartConfig(PartOptions):
    model: Location


class FrequencyConfig(PartConfig):
    exposure_as: ExposureAs = Field()  # No default: a wrong guess would scale every price in silence.


class OutputConfig(_Section):
    path: Location | None = None
    schema_name: Text | None = Field(None, alias="schema")

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        if (self.path is None) == (self.schema_name is None):
            raise ValueError("give either path or schema")
        return self


class MlflowConfig(_Section):
    tracking_uri: Database | None = None
    registry_uri: Database | None = None
    experiment: Text | None = None


class AttributionConfig(_Section):
    alpha: AlphaRule = "absolute"
    mean: Mean = "rows"
    reference_run: Text | None = None


class GatesConfig(_Section):
    max_unseen_share: float = Field(default=0.05, ge=0, le=1)


class Config(_Section):
    name: Text = Field(max_length=100)
    portfolio: PortfolioConfig
    frequency: FrequencyConfig
    severity: PartConfig
    output: OutputConfig
    mlflow: MlflowConfig = MlflowConfig()
    attribution: AttributionConfig = AttributionConfig()
    gates: GatesConfig = GatesConfig()

    _folder: Path = Path()

    @property
    def folder(self) -> Path:
        """Where relative paths start."""
        return self._folder

    @model_validator(mode="after")
    def _exposure_is_there_when_needed(self) -> Self:
        if self.attribution.mean == "exposure" and self.portfolio.exposure is None:
            raise ValueError("attribution.mean is 'exposure', so portfolio.exposure must name a column")
        return self


def load_config(source: str | PathLike[str] | Mapping[str, Any]) -> Config:
    """Read a YAML file or a mapping. Relative paths start at the file's folder, or the current one."""
    if isinstance(source, Mapping):
        settings, folder, title = dict(source), Path.cwd(), "The config"
    else:
        settings, folder, title = _read_yaml(Path(source)), Path(source).resolve().parent, str(source)
    try:
        config = Config.model_validate(settings, context={"folder": folder})
    except ValidationError as error:
        raise InputError(describe_errors(title, error, Config)) from None
    config._folder = folder
    return config


def describe_errors(title: str, error: ValidationError, root: type[BaseModel]) -> str:
    """Word all of pydantic's findings for someone who has only the YAML in front of them."""
    lines = dict.fromkeys(f"  {_describe(finding, root)}" for finding in error.errors())
    return "\n".join([f"{title} has {len(lines)} problem{'s' * (len(lines) > 1)}:", *lines])


def _describe(finding: Mapping[str, Any], root: type[BaseModel]) -> str:
    path, kind = [str(step) for step in finding["loc"]], finding["type"]
    if "features" in path[:2]:
        key = ".".join(path[: path.index("features") + 1])
        return f"{key}: give a list of column names, or a map from the model's names to columns."
    key = ".".join(path) or "config"
    if kind == "extra_forbidden":
        known = _keys_under(root, path[:-1])
        return f"{key}: unknown key." + (closest(path[-1], known) or f" The keys here: {', '.join(known)}.")
    if kind == "missing" and path[-1] == "exposure_as":
        return f"{key}: required. Say how training used exposure: {', '.join(get_args(ExposureAs))}."
    if kind == "missing":
        return f"{key}: required."
    if kind == "value_error":
        return f"{key}: {finding['ctx']['error']}."
    wanted = "should hold keys and values" if kind == "model_type" else finding["msg"].removeprefix("Input ")
    return f"{key}: {wanted}; found {finding['input']!r:.60}."


def _keys_under(section: Any, path: list[str]) -> list[str]:
    for key in path:
        section = section.model_fields[key].annotation
    return [field.alias or name for name, field in section.model_fields.items()]


class _Loader(yaml.BaseLoader):
    """YAML with JSON's scalars, so that `007`, `No` and `2026-10-05` stay text; and no repeated keys."""

    def construct_scalar(self, node: Any) -> Any:
        text = super().construct_scalar(node)
        if node.style is not None:
            return text
        if text in ("", "~"):
            return None
        try:
            value = json.loads(text)
        except ValueError:
            return text
        return value if json.dumps(value) == text else text  # `2026.10` is not 2026.1.

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        mapping = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value in mapping:
                problem = f"the key {key.value!r:.60} is repeated, or is not plain text"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            mapping[key.value] = self.construct_object(value, deep=True)
        return mapping


def _read_yaml(path: Path) -> Any:
    try:
        return yaml.load(path.read_bytes(), _Loader)  # As bytes, a byte-order mark picks the encoding.
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}.") from None
    except yaml.MarkedYAMLError as error:
        line = f", at line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path} is not valid YAML{line}: {error.problem}.") from None
    except yaml.YAMLError:
        raise InputError(f"{path} is not UTF-8 text. Name a YAML file, saved as UTF-8.") from None
