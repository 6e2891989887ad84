"""The charts, on awkward labels and values, with no Spark."""

import numpy as np
import pandas as pd

from mshap_spark.analyses.relativities import drawing
from mshap_spark.display.charts import bars, heatmap
from mshap_spark.display.charts.swarm import beeswarm
from tests.browser import layout_faults, opened

LABELS = ["$x^2$ and \\$", "<b>&amp;</b></svg>", "W" * 300, "車両保険の等級" * 9, "tab\there\u202e", "_", "é"]


def level_rows(rng, spread):
    relativity = np.exp(spread * rng.normal(size=len(LABELS)))
    rows = pd.DataFrame({"relativity": relativity, "agreed_relativity": relativity, "override_reason": None})
    rows = rows.assign(lower_ci=relativity / 1.1, upper_ci=relativity * 1.1, glm_relativity=relativity)
    rows = rows.assign(glm_lower_ci=relativity / [1.1, 1e9, *[1.5] * 5], glm_upper_ci=relativity * 1.5)
    rows = rows.assign(claims_lower_ci=rows.glm_lower_ci, claims_upper_ci=rows.glm_upper_ci)
    rows.loc[2, ["agreed_relativity", "override_reason"]] = 1.8, "Capped"
    rows.iloc[3] = np.nan
    return rows


def every_chart(rng, scale):
    values, n = scale * rng.normal(size=len(LABELS)), len(LABELS)
    yield bars.bars(LABELS, values, LABELS[2], "{:,.3g}".format)
    yield bars.both_ways(LABELS, -np.abs(values), np.abs(values[::-1]), "$ a year in $")
    yield bars.waterfall((LABELS[2], 9 * scale), list(zip(LABELS, values, strict=True)), "End", "Unit", scale)
    yield bars.waterfall(("Start", scale), [], "End", "Unit", scale)
    yield beeswarm(LABELS, scale * rng.normal(size=(50, n)), rng.normal(size=(50, n)), "Unit")
    parts = {
        part: level_rows(rng, rng.choice([0, 0.02, 0.5, 3])) for part in ("premium", "frequency", "severity")
    }
    parts["severity"].loc[0, "relativity"] *= rng.choice([-1, 1])
    yield drawing.levels(LABELS, pd.Series(np.abs(values)), parts)
    curve = pd.DataFrame(
        {"part": "premium", "value": np.sort(values), "relativity": np.exp(rng.normal(size=n))}
    )
    yield drawing.curves(dict.fromkeys(LABELS[:3], curve))
    cells = pd.DataFrame(np.exp(rng.normal(size=(n, 12))), LABELS, (LABELS * 2)[:12]).mask(lambda x: x > 3)
    yield heatmap.grid(cells.rename_axis(index=LABELS[2], columns=LABELS[0]), is_ratio=scale > 1)


def test_no_label_is_cut_off_covered_or_read_as_markup(tmp_path):
    rng = np.random.default_rng(0)
    charts = [chart for scale in (0, 1e-7, 0.03, 300, 4e9) for chart in every_chart(rng, scale)]
    path = tmp_path / "charts.html"
    path.write_text(
        "<meta charset=utf-8><style>svg {width: 100%; height: auto}</style>"
        + "".join(chart._repr_html_() for chart in charts),
        "utf-8",
    )
    with opened(path) as (page, trouble):
        texts = set(page.locator("svg text").all_text_contents())
        assert (page.locator("svg").count(), page.locator("b").count()) == (len(charts), 0)
        assert (layout_faults(page), trouble) == ([], [])
    assert {*LABELS[:2], "tab\\there\\u202e", "$ a year in $"} <= texts


def test_the_layout_check_sees_a_label_that_is_covered_or_cut_off(tmp_path):
    chart = bars.bars(["one"], np.ones(1), "Unit", str)
    chart.write(7.1, 0.2, "too far")
    (path := tmp_path / "chart.html").write_text(chart.svg())
    with opened(path) as (page, _):
        assert {"cut off: too far", "1.0 | too far"} <= set(layout_faults(page))


def test_a_waterfalls_bars_join_up_and_the_smallest_are_one(tmp_path):
    steps = bars.largest([("a", 1), ("b", -5), ("c", 0), ("d", 3), ("e", 0.5)], 2)
    assert steps == [("b", -5), ("d", 3), ("The other 2", 1.5)]
    chart = bars.waterfall(("Start", 100), steps, "End", "Unit", 100)
    drawn = [(bar.get_x(), bar.get_width()) for bar in chart.axes[0].patches]
    np.testing.assert_allclose(drawn, [(100, -5), (95, 3), (98, 1.5)])
    chart.savefig(tmp_path / "chart.png")
    assert chart.texts[-1].get_text() == "99.50"
