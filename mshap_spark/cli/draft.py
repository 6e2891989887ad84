"""Draft the config that `init` writes. What cannot be known is left for the user, never guessed."""

import json
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from mshap_spark.analyses.registry import ANALYSES
from mshap_spark.config import SQLITE, is_uri
from mshap_spark.errors import closest, listing
from mshap_spark.parts import SEVERITY, split_role

ROLES = {  # Each role's meaning, and its usual column names in lower case without punctuation.
    "id": ("The policy's id", r"id(pol(icy)?)?|(pol(icy)?|contract)(id|no|nr|num(ber)?|ref)"),
    "exposure": ("Years of cover", r"(earned)?expo(sure)?(years|\((in)?years\))?|(policy|risk|vehicle)years"),
    "claim_count": ("The number of claims", r"(n|nb|num(ber)?(of)?)?claims|claims?(nb|count|num(ber)?)"),
    "claim_amount": ("Their total cost", r"(total)?(claims?|loss)?(amount|cost|incurred)(\(\D*\))?"),
}
EXPOSURE_CHOICES = "offset, weight, feature or none"

_OF_A_COVERAGE = {
    "covered": "The column that says who bought it, unless everyone did",
    "claim_count": "The number of its claims",
    "claim_amount": "Their total cost",
}
_LOADINGS = """# loadings:  # In order, from the risk premium to the price. A value is a number or a column.
#   - {name: expenses, amount: 35}
#   - {name: commission, share: 0.15}"""
_OPTIONAL = """
# report: {currency: EUR}
# attribution: {mean: exposure}  # By default, every row counts alike in a mean.

# Each of these stages runs only when its key is present."""


class Request(NamedTuple):
    portfolio: str
    models: Mapping[str, str]  # By role.
    is_table: bool
    exposure_as: str | None
    tracking_uri: str | None
    path: Path  # Of the config.


@dataclass(frozen=True)
class Model:
    names: Sequence[str] = ()  # Feature names, if the model stores them.
    nameless_levels: Sequence[str] = ()
    lacks: Mapping[str, str] = field(default_factory=dict)  # Config keys to fill in, each with advice.
    exposure_as: str | None = None  # If there can be no doubt.


class Line(NamedTuple):
    text: str
    remark: str = ""
    is_open: bool = False  # The config does not work until the user has seen to it.

    def __str__(self) -> str:
        return f"{self.text}  # {self.remark}" if self.remark else self.text


def find_roles(columns: Sequence[str], features: Collection[str]) -> dict[str, str]:
    """Find the id, exposure and claims columns by their usual names. A role with two matches gets none.

    A model's feature can only be the exposure: a feature named `claims` may be last year's.
    """
    rated = set(map(_folded, features))
    found = {}
    for key, (_, pattern) in ROLES.items():
        usual = [name for name in columns if re.fullmatch(pattern, _folded(name))]
        if key != "exposure":
            usual = [name for name in usual if _folded(name) not in rated]
        if len(usual) == 1:
            found[key] = usual[0]
    return found


def draft(
    request: Request,
    roles: Mapping[str, str],
    models: Mapping[str, Model],
    columns: Sequence[str],
    sheets: Sequence[str] = (),
) -> Iterator[Line]:
    yield Line("# Relative paths start at this file's folder.")
    yield from _portfolio_lines(request, roles)
    if sheets:
        yield Line("  sheet:", f"Name the sheet that holds the book: {listing(sheets, 10)}.", True)
    by_coverage = [(name, list(own)) for name, own in groupby(models, lambda role: split_role(role)[0])]
    if by_coverage[0][0]:
        yield Line("coverages:")
    for name, own in by_coverage:
        lines = [line for role in own for line in _model_lines(request, role, models[role], columns)]
        if name:
            yield Line(f"  {_yaml(name)}:")
            lines += [Line(f"# {key}:", meaning) for key, meaning in _OF_A_COVERAGE.items()]
        yield from (line._replace(text=f"    {line.text}") if name else line for line in lines)
    if by_coverage[0][0]:
        yield Line(_LOADINGS)
    yield from (Line("output:"), _output_line(request))
    if uri := request.tracking_uri:
        uri = SQLITE + _relative(request.path, uri.removeprefix(SQLITE)) if uri.startswith(SQLITE) else uri
        yield from (Line("mlflow:"), Line(f"  tracking_uri: {_yaml(uri)}"))
    examples = [f"# {each.name}: {each.example}" for each in ANALYSES if each.is_optional]
    yield Line("\n".join([_OPTIONAL, *examples]))


def _output_line(request: Request) -> Line:
    """A table's results go in its schema. On Databricks, a folder beside the config would be in DBFS."""
    if request.is_table:
        schema = request.portfolio.rpartition(".")[0] or "default"
        return Line(
            f"  schema: {_yaml(schema)}", "Where the tables and views go. Or, for a folder,  path: out"
        )
    if "DATABRICKS_RUNTIME_VERSION" in os.environ:
        return Line("  schema:", "Name the schema for the tables and views, as catalog.schema.", True)
    return Line("  path: out", "Or, for named tables,  schema: catalog.schema")


def _model_lines(request: Request, role: str, model: Model, columns: Sequence[str]) -> Iterator[Line]:
    part = split_role(role)[1]
    yield Line(f"{part}:")
    yield Line(f"  model: {_yaml(_relative(request.path, request.models[role]))}")
    if part != SEVERITY:
        how = model.exposure_as or request.exposure_as
        remark = "" if how else f"Say how training used exposure: {EXPOSURE_CHOICES}."
        yield Line(f"  exposure_as: {how or ''}".rstrip(), remark, bool(remark))
    yield from _option_lines(model, columns)


def _portfolio_lines(request: Request, roles: Mapping[str, str]) -> Iterator[Line]:
    if request.is_table:
        key, source, name = "table", request.portfolio, request.portfolio.rpartition(".")[2]
    else:
        key, source = "path", _relative(request.path, request.portfolio)
        name = Path(request.portfolio).name.partition(".")[0]
    yield Line(f"name: {_yaml(name[:100] or 'book')}")
    yield Line("portfolio:")
    yield Line(f"  {key}: {_yaml(source)}")
    for role, (meaning, _) in ROLES.items():
        yield Line(f"  {role}: {_yaml(roles[role])}" if role in roles else f"  # {role}:", meaning)


def _option_lines(model: Model, columns: Sequence[str]) -> Iterator[Line]:
    """Yield the lines for what a model does not store: its link, its columns and its levels."""
    yield from (Line(f"  {key}:", remark, True) for key, remark in model.lacks.items())
    if absent := [name for name in model.names if name not in columns]:
        yield Line("  features:")
        unused = [name for name in columns if name not in model.names]
        yield from (_column_for(name, unused) for name in absent)
    if model.nameless_levels:
        yield Line("  levels:")
    for name in model.nameless_levels:
        yield Line(
            f"    {_yaml(name)}: []", f"List the levels of {name!r}, in the order of training's codes.", True
        )


def _column_for(name: str, columns: Sequence[str]) -> Line:
    if len(alike := [each for each in columns if _folded(each) == _folded(name)]) == 1:
        return Line(f"    {_yaml(name)}: {_yaml(alike[0])}")
    hint = closest(name, columns) or f" The others are {listing(columns, 8) or 'none'}."
    remark = f"The portfolio has no {name!r}. Name its column.{hint}"
    return Line(f"    {_yaml(name)}: {_yaml(name)}", remark, True)


def _folded(name: str) -> str:
    return re.sub(r"[\s_.-]", "", name.casefold())


def _relative(config: Path, location: str) -> str:
    """Make a path relative to the config's folder. An absolute path or a URI stays as it is."""
    is_absolute = is_uri(location) or Path(location).expanduser().is_absolute()
    return location if is_absolute else os.path.relpath(location, config.resolve().parent)


def _yaml(value: str) -> str:
    """Write a YAML string, quoted if YAML could take it for anything else."""
    if re.fullmatch(r"(?!(true|false|null|NaN|Infinity)$)[A-Za-z_/]([\w./@-]|:(?=/))*", value):
        return value
    quoted = json.dumps(value, ensure_ascii=False)
    return "".join(char if char.isprintable() else f"\\U{ord(char):08x}" for char in quoted)
