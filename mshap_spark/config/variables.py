"""`${name}` in the config's values, so that one file serves several catalogs or weeks."""

import json
import re
from collections.abc import Mapping
from datetime import date
from typing import Any

from mshap_spark.errors import InputError, closest, raise_all

AS_OF = "as_of"
_NAME = r"[A-Za-z_]\w*"


def fill_variables(settings: Any, given: Mapping[str, Any], as_of: date) -> Any:
    """Fill in the declared variables. Any other `${…}` stays as it is: it may be part of a column's name."""
    if not isinstance(settings, Mapping):
        return settings
    values = _values(settings.get("variables") or {}, given) | {AS_OF: as_of.isoformat()}

    def fill(value: Any) -> Any:
        if isinstance(value, str):
            return re.sub(rf"\$\{{({_NAME})\}}", lambda found: values.get(found[1], found[0]), value)
        if isinstance(value, Mapping):
            return {key: fill(inner) for key, inner in value.items()}
        return list(map(fill, value)) if isinstance(value, list) else value

    return {key: fill(value) for key, value in settings.items() if key != "variables"}


def from_arguments(pairs: list[str] | None) -> dict[str, str]:
    """Read each `--var NAME=VALUE`."""
    raise_all([f"--var takes NAME=VALUE, not {pair!r}." for pair in pairs or () if "=" not in pair])
    return {name: value for name, _, value in (pair.partition("=") for pair in pairs or ())}


def _values(declared: Any, given: Mapping[str, Any]) -> dict[str, str]:
    if not isinstance(declared, Mapping):
        raise InputError("variables: give each one's name and default, as in {catalog: dev}.")
    problems = [
        f"The config has no variable {name!r}.{closest(str(name), map(str, declared))} "
        "Declare it under `variables`."
        for name in given
        if name not in declared
    ]
    values = {name: given.get(name, default) for name, default in declared.items()}
    problems += [f"variables.{name}: {fault}." for name in values if (fault := _fault(name, values[name]))]
    raise_all(problems)
    return {name: json.dumps(v) if isinstance(v, bool) else str(v) for name, v in values.items()}


def _fault(name: Any, value: Any) -> str | None:
    if name == AS_OF:
        return "this one is built in. Set it with --as-of"
    if not re.fullmatch(_NAME, str(name)):
        return "a name has only letters, digits and underscores"
    if value is None or value == "":
        return f"it has no value. Give one with --var {name}=VALUE"
    if isinstance(value, Mapping | list):
        return "give one value, not a list or a map"
    if re.search(r"\{\{|\$\{", str(value)):
        return f"{value!r} is a template that was not filled in. Check the job's parameters"
    return None
