"""The pieces of a Databricks dashboard's JSON."""

from typing import Any, TypeAlias

Json: TypeAlias = dict[str, Any]

_COLUMNS = 12
_SCALES = {"as_of": "temporal", "exposure_share": "quantitative"}


def page(title: str, *rows: tuple[int, list[Json]]) -> Json:
    """Stack rows, each a height and the widgets that share its width."""
    layout: list[Json] = []
    top = 0
    for height, widgets in rows:
        width = _COLUMNS // len(widgets)
        for j, widget in enumerate(widgets):
            position = {"x": j * width, "y": top, "width": width, "height": height}
            layout.append(
                {"widget": {"name": f"{title.lower()}-{len(layout)}", **widget}, "position": position}
            )
        top += height
    kind = {"pageType": "PAGE_TYPE_CANVAS", "layoutVersion": "GRID_V1"}
    return {"name": title.lower(), "displayName": title, **kind, "layout": layout}


def text(markdown: str) -> Json:
    return {"multilineTextboxSpec": {"lines": [markdown]}}


def counter(title: str, dataset: str, field: str) -> Json:
    return _widget("counter", 2, title, [_query(dataset, [field])], {"value": _field(field, title)})


def table(title: str, dataset: str, **headings: str) -> Json:
    columns = [_field(name, heading) for name, heading in headings.items()]
    return _widget("table", 2, title, [_query(dataset, list(headings))], {"columns": columns})


def chart(kind: str, title: str, dataset: str, x: str, series: dict[str, str], colour: str = "") -> Json:
    """Plot one or more series against a column of labels or days."""
    fields = [_field(name, heading) for name, heading in series.items()]
    encodings = {
        "x": {"fieldName": x, "scale": {"type": _SCALES.get(x, "categorical")}},
        "y": {**(fields[0] if len(fields) == 1 else {"fields": fields}), "scale": {"type": "quantitative"}},
    }
    if colour:
        encodings["color"] = {"fieldName": colour, "scale": {"type": "categorical"}}
    return _widget(kind, 3, title, [_query(dataset, [x, *series, *filter(None, [colour])])], encodings)


def bars(title: str, dataset: str, label: str, series: dict[str, str], colour: str = "") -> Json:
    """Horizontal bars, largest first. Colours stand side by side, since their sum would mean nothing."""
    widget = chart("bar", title, dataset, label, series, colour)
    encodings = widget["spec"]["encodings"]
    encodings["x"], encodings["y"] = encodings["y"], encodings["x"]
    encodings["y"]["scale"]["sort"] = {"by": "x-reversed"}
    widget["spec"]["mark"] = {"layout": "group" if colour else "stack"}
    return widget


def choice(title: str, keyword: str, datasets: list[str], options: str | None) -> Json:
    """Set a parameter of several datasets, from the column of that name in `options`, or by typing."""
    bound = {"parameters": [{"name": keyword, "keyword": keyword}], "disaggregated": False}
    queries = [{"name": f"{keyword}_of_{name}", "query": {"datasetName": name, **bound}} for name in datasets]
    fields = [{"parameterName": keyword, "queryName": query["name"]} for query in queries]
    if options:
        queries.insert(0, _query(options, [keyword], "options", disaggregated=False))
        fields.insert(0, _field(keyword, title) | {"queryName": "options"})
    kind = "filter-single-select" if options else "filter-text-entry"
    return _widget(kind, 2, title, queries, {"fields": fields})


def _widget(kind: str, version: int, title: str, queries: list[Json], encodings: Json) -> Json:
    frame = {"showTitle": True, "title": title}
    return {
        "queries": queries,
        "spec": {"version": version, "widgetType": kind, "encodings": encodings, "frame": frame},
    }


def _query(dataset: str, columns: list[str], name: str = "main_query", disaggregated: bool = True) -> Json:
    fields = [{"name": column, "expression": f"`{column}`"} for column in columns]
    return {"name": name, "query": {"datasetName": dataset, "fields": fields, "disaggregated": disaggregated}}


def _field(name: str, heading: str) -> Json:
    return {"fieldName": name, "displayName": heading}
