"""The report's chapter on how exact the contributions are."""

from collections.abc import Iterator

import numpy as np

from mshap_spark.analyses.fidelity.tables import FIDELITY
from mshap_spark.analyses.report_section import Chapter, ReportSection
from mshap_spark.display import blocks as b
from mshap_spark.display.blocks import Rows
from mshap_spark.display.charts.bars import bars
from mshap_spark.runs.results import Results


def fidelity_lines(rows: Rows) -> Iterator[str]:
    """Describe the rule in use, then name the best."""
    if not any(row["is_used"] for row in rows):
        for best in (row for row in rows if row["is_best"]):
            yield (
                f"This run has Shapley values. mSHAP would be {best['relative_error']:.1%} from them, "
                f"by its best rule, {best['alpha_rule']}"
            )
    for used in (row for row in rows if row["is_used"]):
        noise = f", whose own error is {used['std_error']:.1%}" if used["method"] == "permutations" else ""
        yield (
            f"The {used['alpha_rule']} rule is {used['relative_error']:.1%} from the premium's Shapley values"
            f"{noise}; {used['same_sign']:.0%} of signs agree"
        )
        best = next(row for row in rows if row["is_best"])
        yield (
            "It is the best rule for these models"
            if best is used
            else f"The best rule for these models is {best['alpha_rule']}, at {best['relative_error']:.1%}"
        )


def fidelity(results: Results) -> Iterator[b.Block]:
    rows = sorted(results.rows(FIDELITY), key=lambda row: row["relative_error"])
    yield b.Words(
        "mSHAP approximates the Shapley values of the premium. Those were worked out for "
        f"{rows[0]['n_policies']:,} policies, against {rows[0]['n_background']:,} others."
    )
    yield b.sentences(fidelity_lines(rows))
    labels = [row["alpha_rule"] + (" (in use)" if row["is_used"] else "") for row in rows]
    errors = np.array([100 * row["relative_error"] for row in rows])
    chart = bars(labels, errors, "Error, % of the Shapley values' size", "{:,.1f}%".format)
    reading = "A shorter bar is closer. Under every rule, the contributions add up to the same premium."
    yield b.Picture("The rules for sharing α, the gap between the models' bases and the mean", chart, reading)


SECTION = ReportSection(
    [Chapter("fidelity", "How exact the contributions are", fidelity, FIDELITY)],
    "Fidelity",
    lambda results: fidelity_lines(results.rows(FIDELITY)),
)
