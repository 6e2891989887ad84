"""The report's chapters on what drives the premium, and on single policies."""

from collections.abc import Iterator

from mshap_spark.display import blocks as b
from mshap_spark.display.blocks import MOST_FEATURES, SHOWN_PARTS
from mshap_spark.parts import PREMIUM, SHAPLEY
from mshap_spark.report.plots import Plots, price_of
from mshap_spark.report.policy import part_prices
from mshap_spark.runs.records import Record
from mshap_spark.runs.results import Results
from mshap_spark.storage.tables import POLICY_SAMPLE

_EXAMPLES = {"A cheap policy": 0.05, "A dear policy": 0.95, "A typical policy": 0.5}


def drivers(results: Results) -> Iterator[b.Block]:
    plots = Plots(results)
    yield b.Words(_method(results.record))
    yield b.Caveat(b.ALLOCATION)
    if results.has(POLICY_SAMPLE):
        reading = (
            f"A dot is one of {len(results.frame(POLICY_SAMPLE)):,} policies drawn from the book. Right of "
            "zero, the feature raises its premium, so red dots there mean that high values cost more."
        )
        yield b.Picture("Contributions to the premium", plots.beeswarm(), reading + _cut(results, PREMIUM))
    for part in (part for part in SHOWN_PARTS if part in results.record.rated_parts):
        reading = "The bars are means over the whole book: to the left what lowers, to the right what raises."
        if part != PREMIUM and results.record.of(part, "link") == "log":
            reading += " On the log scale, 0.10 is about 10%."
        yield b.Picture(
            f"What raises and lowers the {part}", plots.importance(part), reading + _cut(results, part)
        )


def policies(results: Results) -> Iterator[b.Block]:
    if not results.has(POLICY_SAMPLE):
        yield b.Words("This run was pruned, so it has no policies left to draw.")
        return
    yield b.Words(
        "These are from the sample, at its 5th, 50th and 95th percentiles of premium. "
        "The command “mshap-spark explain” does the same for any policy."
    )
    yield b.Caveat(f"{b.RISK_ONLY} {b.ALLOCATION}")
    sample = results.frame(POLICY_SAMPLE).sort_values(["premium", "policy_id"]).index
    titles = {round(share * (len(sample) - 1)): title for title, share in _EXAMPLES.items()}
    for place, title in sorted(titles.items()):
        row = results.row(POLICY_SAMPLE, sample[place])
        reading = "Read down from the mean: red steps raise the premium and blue ones lower it."
        if prices := part_prices(row):
            reading += f" It is {' × '.join(prices)}."
        yield b.Picture(f"{title}: {row['policy_id'] or 'no id'}", price_of(results, row), reading)


def _method(record: Record) -> str:
    result = "every premium is the mean plus a contribution from each feature."
    if record.state.coverages:
        split = f"Each coverage is split among its features by {record.method_title}"
        return f"{split}, and the coverages are added up. So {result}"
    if record.method == SHAPLEY:
        return f"The premium itself is split among its features by Shapley values. So {result}"
    if len(record.parts) == 1:
        return f"The model's prediction is split among its features by SHAP, and put in money. So {result}"
    return (
        "Each model's prediction is split among its features by SHAP. "
        f"mSHAP then combines the two, so that {result}"
    )


def _cut(results: Results, part: str) -> str:
    return b.cut(MOST_FEATURES, len(results.ranked(part)), "main features")
