"""The columns under portfolio.keep, as the views show them: by name, and in their own types.

A table holds them as one array of text, since a user's names never go into its schema.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from mshap_spark.spark import sql


class Kept(NamedTuple):
    name: str  # In the portfolio.
    title: str  # In the views.
    type: str

    @property
    def selected(self) -> str:
        """The column, in a query of a table `t` joined to its run `r`. It is null in a run that lacks it."""
        names = "transform(r.kept_names, each -> lower(each))"
        position = f"CAST(nullif(array_position({names}, lower({sql.literal(self.name)})), 0) AS INT)"
        return (
            f"CAST(try_element_at(t.kept_values, {position}) AS {self.type}) AS {sql.identifier(self.title)}"
        )


def kept_columns(runs: Iterable[Mapping[str, Any]], taken: Iterable[str]) -> list[Kept]:
    """Return what any of these rows of `runs` kept. A name that is `taken` gets `kept_` before it."""
    names: dict[str, str] = {}
    types: dict[str, set[str]] = {}
    for run in runs:
        for name, kind in zip(run["kept_names"] or (), run["kept_types"] or (), strict=True):
            names.setdefault(name.lower(), name)
            types.setdefault(name.lower(), set()).add(kind)
    ours, columns = {name.lower() for name in taken}, []
    for key, name in names.items():
        title = name
        while title.lower() in ours or (title != name and title.lower() in names):
            title = f"kept_{title}"
        ours.add(title.lower())
        columns.append(Kept(name, title, _shared_type(types[key])))
    return columns


def _shared_type(types: set[str]) -> str:
    if len(types) == 1:
        return types.pop()
    return "double" if types == {"bigint", "double"} else "string"
