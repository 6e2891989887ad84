"""The public surface, as one line for each thing that a user's program can depend on.

To record a release's: python -m tests.surface > tests/releases/format-N/surface.txt
"""

import dataclasses
import inspect
from typing import Literal, get_args, get_origin

import typer

import mshap_spark
from mshap_spark.analyses.registry import all_tables, config_model
from mshap_spark.api.quotes.explainer import QuoteExplainer
from mshap_spark.api.quotes.result import Quotes
from mshap_spark.attribution.mshap import mshap
from mshap_spark.cli.commands import app
from mshap_spark.config.loading import _sections_in
from mshap_spark.models.part import Decomposition, Part
from mshap_spark.pipeline.plan import all_stages
from mshap_spark.pipeline.run import RunResult
from mshap_spark.report.page import Report
from mshap_spark.storage.views import definitions

REQUIRED = " is required"  # A new line that ends so breaks callers, as the loss of any other line does.
_STABLE = {
    Part: ("features", "link", "base_value", "predict", "shap_values", "decompose"),
    QuoteExplainer: ("explain", "predict", "log_model"),  # The rest is MLflow's.
}


def surface():
    return sorted({*_python(), *_commands(), *_keys(config_model()), *_tables()})


def keys_under(section, path=()):
    for name, field in section.model_fields.items():
        yield (own := (*path, field.alias or name)), field
        for inner in _sections_in(field.annotation):
            yield from keys_under(inner, own)


def _python():
    for name in mshap_spark.__all__:
        yield from _member(name, getattr(mshap_spark, name))
    results = {
        "Part": Part,
        "Decomposition": Decomposition,
        "RunResult": RunResult,
        "Report": Report,
        "QuoteExplainer": QuoteExplainer,
        "Quotes": Quotes,
        "mshap's result": inspect.signature(mshap).return_annotation,
    }
    for title, kind in results.items():
        fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
        for name in {*fields, *dir(kind)}:
            if name in _STABLE[kind] if kind in _STABLE else name[0] != "_":
                yield from _member(f"{title}.{name}", getattr(kind, name, None))


def _member(name, value):
    yield f"python {name}"
    if inspect.isclass(value):
        yield from (f"python {name} extends {base.__name__}" for base in value.__mro__[1:])
        yield f"python {name} has the exit status {value.exit_status}"
    elif inspect.isfunction(value):
        for position, each in enumerate(inspect.signature(value).parameters.values()):
            yield f"python {name}({each.name})"
            if each.kind is not each.KEYWORD_ONLY:
                yield f"python {name}({each.name}) is at {position}"
            yield _default(f"python {name}({each.name})", each.default is each.empty, each.default)


def _commands():
    yield from (f"stage {name}" for name in list(all_stages()))
    for name, command in typer.main.get_command(app).commands.items():
        yield f"command {name}"
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for each in command.params:
            for flag in [f"argument {arguments.index(each)}"] if each in arguments else each.opts:
                yield f"command {name} {flag}"
                yield _default(f"command {name} {flag}", each.required, each.default)


def _keys(section):
    for path, field in keys_under(section):
        yield (key := f"key {'.'.join(path)}")
        yield from (f"{key} takes {choice}" for choice in _choices(field.annotation))
        if field.is_required() or isinstance(field.default, str | int | float):
            yield _default(key, field.is_required(), field.default)


def _choices(annotation):
    inner = get_args(annotation)
    return inner if get_origin(annotation) is Literal else [c for each in inner for c in _choices(each)]


def _tables():
    for table in all_tables():
        yield from (f"table {table.name} has {f.name} {f.type} at {j}" for j, f in enumerate(table.fields))
    # Only Spark can tell a view's columns: test_releases.py holds them to those of the release's own views.
    yield from (f"view {name}" for name in definitions(all_tables(), lambda table: table.name))


def _default(name, is_required, value):
    return name + REQUIRED if is_required else f"{name} defaults to {value}"


if __name__ == "__main__":
    print("\n".join(surface()))
