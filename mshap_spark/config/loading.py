"""Read a config from YAML or a mapping, and describe what is wrong with it."""

import json
from collections.abc import Iterator, Mapping
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, get_args

import yaml
from pydantic import BaseModel, ValidationError

from mshap_spark.config.base import require_local
from mshap_spark.config.days import today
from mshap_spark.config.premium import ExposureAs
from mshap_spark.config.sections import Config
from mshap_spark.config.variables import fill_variables
from mshap_spark.errors import InputError, closest, plural

MOST_BYTES = 2_000_000
MOST_VALUES = 500_000  # With YAML's aliases expanded.


ConfigSource: TypeAlias = str | PathLike[str] | Mapping[str, Any]


def read_config(
    model: type[Config], source: ConfigSource, variables: Mapping[str, Any] | None, as_of: date | None
) -> Config:
    """Read a YAML file or a mapping. Relative paths start at the file's folder, or the current one."""
    if isinstance(source, Mapping):
        settings, folder, title = dict(source), Path.cwd(), "The config"
    else:
        settings, folder, title = _read_yaml(Path(source)), Path(source).resolve().parent, str(source)
    _require_bounded(settings, title)
    as_of = as_of or today()
    settings = fill_variables(settings, variables or {}, as_of)
    try:
        config = model.model_validate(settings, context={"folder": folder})
    except ValidationError as error:
        raise InputError(describe_errors(title, error, model)) from None
    config._folder, config._as_of = folder, as_of
    return config


def _require_bounded(settings: Any, title: str) -> None:
    waiting, count = [settings], 0
    while waiting:
        value = waiting.pop()
        if not isinstance(value, Mapping | list):
            continue
        inner = value.values() if isinstance(value, Mapping) else value
        if (count := count + len(inner)) > MOST_VALUES:
            raise InputError(
                f"{title} holds over {MOST_VALUES:,} values, which is the limit. Shorten its lists."
            )
        waiting.extend(inner)


def describe_errors(title: str, error: ValidationError, root: type[BaseModel]) -> str:
    """Describe all of pydantic's errors for someone who has only the YAML in front of them."""
    lines = dict.fromkeys(f"  {_describe(finding, root)}" for finding in error.errors())
    problems = f"{len(lines)} {plural('problem', len(lines))}"
    return "\n".join([f"{title} has {problems}:", *lines])


def _describe(finding: Mapping[str, Any], root: type[BaseModel]) -> str:
    path, kind = [str(step) for step in finding["loc"]], finding["type"]
    start = 2 if path[:1] == ["coverages"] else 0
    end = start + (4 if {"model", "offset_model"} & set(path) else 2)
    if path[:1] != ["features"] and "features" in path[start:end]:  # A model's own key.
        key = ".".join(path[: path.index("features", start) + 1])
        return f"{key}: give a list of column names, or a map from the model's names to columns."
    key = ".".join(path) or "config"
    if kind == "extra_forbidden":
        known = _keys_under(root, path[:-1])
        return f"{key}: unknown key." + (closest(path[-1], known) or f" The keys here: {', '.join(known)}.")
    if path[-1:] == ["exposure_as"] and (kind == "missing" or finding["input"] is None):
        return f"{key}: required. Say how training used exposure: {', '.join(get_args(ExposureAs))}."
    if kind == "missing":
        return f"{key}: required."
    if kind == "value_error":
        return f"{key}: {finding['ctx']['error']}."
    wanted = "should hold keys and values" if kind == "model_type" else finding["msg"].removeprefix("Input ")
    return f"{key}: {wanted}; found {finding['input']!r:.60}."


def _keys_under(root: type[BaseModel], path: list[str]) -> list[str]:
    section = root
    for key in path:  # Skip a list's position, and a key that the user chose.
        if key in section.model_fields:
            section = next(_sections_in(section.model_fields[key].annotation), section)
    return [field.alias or name for name, field in section.model_fields.items()]


def _sections_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _sections_in(inner)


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
    require_local(path)
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
        if len(content) > MOST_BYTES:
            raise InputError(
                f"{path} is over {MOST_BYTES / 1e6:.0f} MB, the limit for a config. Is it the right file?"
            )
        return yaml.load(content, _Loader)  # As bytes, a byte-order mark picks the encoding.
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a config.") from None
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}.") from None
    except yaml.MarkedYAMLError as error:
        line = f", at line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path} is not valid YAML{line}: {error.problem}.") from None
    except yaml.YAMLError:
        raise InputError(f"{path} is not UTF-8 text. Name a YAML file, saved as UTF-8.") from None
