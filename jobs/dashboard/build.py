"""Write pricing.lvdash.json from the .sql files beside it: python -m jobs.dashboard.build"""

import json
import re
from pathlib import Path

from jobs.dashboard.widgets import Json, bars, chart, choice, counter, page, table, text

FOLDER = Path(__file__).parent
ANY = "(any)"
DEFAULTS = {"book": ANY, "models": ANY, "run_id": ANY, "part": "premium", "feature": ANY, "policy_id": "1"}
DEFAULTS["coverage"] = "total"
QUERIES = {path.stem: path.read_text(encoding="utf-8") for path in sorted(FOLDER.glob("*.sql"))}
_NEEDS_PERFORMANCE = (
    "This page is empty unless the config has `{}`. "
    "Unless “Measured on” says holdout, its tables and charts may be in-sample."
)


def keywords(query: str) -> list[str]:
    return list(dict.fromkeys(re.findall(r"(?<![\w':]):([a-z_]+)", query)))


def _dataset(name: str, query: str) -> Json:
    parameters = [
        {
            "keyword": keyword,
            "displayName": keyword,
            "dataType": "STRING",
            "defaultSelection": {"values": {"dataType": "STRING", "values": [{"value": DEFAULTS[keyword]}]}},
        }
        for keyword in keywords(query)
    ]
    lines = query.splitlines(keepends=True)  # They are joined with nothing between them.
    return {"name": name, "displayName": name, "queryLines": lines, "parameters": parameters}


def _filter(title: str, keyword: str) -> Json:
    """A filter is a list if it has a query of choices. Otherwise its value is typed."""
    datasets, options = (
        [name for name in QUERIES if keyword in keywords(QUERIES[name])],
        f"choices_of_{keyword}",
    )
    return choice(title, keyword, datasets, options if options in QUERIES else None)


def _which_run() -> list[Json]:
    return [table("Run shown", "run", book="Book", as_of="As of", run_id="Run", models="Models")]


def _overview() -> Json:
    effects = {"mean_positive": "Raises", "mean_negative": "Lowers"}
    return page(
        "Drivers",
        (3, _which_run()),
        (
            3,
            [
                counter("Policies", "run", "n_policies"),
                counter("Mean risk premium, a year", "run", "mean_premium"),
                counter("Drift alerts", "run", "alerts"),
                counter("Warnings", "run", "warnings"),
            ],
        ),
        (1, [text("A contribution is an allocation of the risk premium, in currency. It is not a cause.")]),
        (
            8,
            [
                bars("Main drivers: mean effect on a premium", "drivers", "label", effects),
                bars("By model version", "drivers_by_version", "label", {"mean_abs": "Mean size"}, "models"),
            ],
        ),
        (
            6,
            [chart("line", "Mean premium", "premium_history", "as_of", {"mean_premium": "A year"}, "models")],
        ),
    )


def _relativities() -> Json:
    lines = {
        "relativity": "Relativity",
        "claims_lower_ci": "Lower",
        "claims_upper_ci": "Upper",
        "agreed_relativity": "Agreed",
        "glm_relativity": "GLM",
    }
    columns = {
        "feature_label": "Factor",
        "level_label": "Level",
        **lines,
        "exposure": "Years",
        "is_sparse": "Sparse",
    }
    return page(
        "Relativities",
        (3, _which_run()),
        (
            1,
            [
                _filter("Coverage", "coverage"),
                _filter("Part", "part"),
                _filter("Factor", "feature"),
            ],
        ),
        (
            1,
            [
                text(
                    "Risk only. An interval is for the true relativity. It is blank where no claims can tell."
                )
            ],
        ),
        (7, [chart("line", "Relativity by level", "relativities", "label", lines)]),
        (4, [chart("bar", "Exposure by level", "relativities", "label", {"exposure": "Years"})]),
        (7, [table("Factor table", "relativities", **columns, override_reason="Why overridden")]),
    )


def _policy() -> Json:
    columns = {"expected_value": "Portfolio mean", "feature_label": "Feature", "value": "Value"}
    return page(
        "Policy",
        (3, _which_run()),
        (1, [_filter("Policy id", "policy_id")]),
        (1, [text("The portfolio mean plus the effects is the premium. A pruned run has no policies.")]),
        (8, [bars("Effect on the premium", "policy", "label", {"contribution": "Effect"}, "priced_at")]),
        (7, [table("Contributions", "policy", **columns, contribution="Effect", premium="Premium")]),
        (
            6,
            [
                table(
                    "Reasons",
                    "policy_reasons",
                    rank="Rank",
                    reason="Reason",
                    amount="Effect",
                    premium="Premium",
                )
            ],
        ),
    )


def _coverages() -> Json:
    coverages = {"coverage": "Coverage", "n_policies": "Buyers", "take_up": "Share of the book"}
    coverages |= {"buyers_premium": "Mean among them", "mean_premium": "Mean over the book"}
    loadings = {"loading": "Loading", "kind": "Kind", "value": "Value", "value_column": "Or its column"}
    return page(
        "Coverages",
        (3, _which_run()),
        (1, [text("This page is empty unless the book has coverages or loadings.")]),
        (
            6,
            [
                bars("Mean premium by coverage", "coverages", "coverage", {"mean_premium": "A year"}),
                table("Coverages", "coverages", **coverages),
            ],
        ),
        (5, [table("Loadings, in order", "loadings", **loadings, mean_amount="Adds on average")]),
        (1, [_filter("Policy id", "policy_id")]),
        (
            6,
            [
                table(
                    "What the policy's price is made of",
                    "policy_price",
                    kind="Kind",
                    item="Name",
                    amount="A year",
                )
            ],
        ),
    )


def _drift() -> Json:
    columns = {
        "against": "Against",
        "against_models": "Its models",
        "metric": "Measure",
        "label": "Feature",
    }
    return page(
        "Drift",
        (3, _which_run()),
        (8, [bars("Why the mean premium moved", "bridge", "step", {"value": "Change"}, "against")]),
        (8, [table("Alerts", "alerts", **columns, message="Finding")]),
    )


def _renewals() -> Json:
    prices = {"price_before": "Before", "price": "Now"}
    means = {"n_policies": "Policies", **prices}
    causes = {"policy_change": "From the policy", "rate_change": "From the rates"}
    causes |= {"loading_change": "From the loadings"}
    counts = {"against_run_id": "Since", "status": "Status", **means, "n_rising": "Rise", "n_falling": "Fall"}
    segments = {"label": "Column", "level": "Level", **means, "percent_change": "Change, %", **causes}
    return page(
        "Renewals",
        (3, _which_run()),
        (1, [text("This page is empty unless the config has `renewal`. A price is a mean for a year.")]),
        (4, [table("Who renewed", "renewal_status", **counts)]),
        (
            7,
            [
                chart("bar", "How far prices move", "renewal_bands", "band", {"n_policies": "Policies"}),
                bars("Why the mean price moved", "renewal_why", "reason", {"amount": "Change"}),
            ],
        ),
        (6, [table("Each band of change", "renewal_bands", band="Change", **means, **causes)]),
        (8, [table("Who rises and falls", "renewal_segments", **segments)]),
        (1, [_filter("Policy id", "policy_id")]),
        (5, [table("One policy's reasons", "renewal_policy", reason="Reason", amount="Change", **prices)]),
    )


def _which_price() -> tuple[int, list[Json]]:
    return 1, [_filter("Coverage", "coverage"), _filter("Part", "part")]


def _performance() -> Json:
    ends = {"lower_ci": "Lower, 95%", "upper_ci": "Upper, 95%"}
    metrics = {"model": "Model", "metric": "Metric", "value": "Value", **ends, "claim_cap": "Claim cap"}
    levels = {"label": "Column", "level": "Level", "actual": "Actual", "expected": "Expected"}
    levels |= {"ratio": "Actual over expected", **ends, "is_flagged": "Beyond chance"}
    rates = {"actual": "Actual", "expected": "Expected", **ends}
    return page(
        "Performance",
        (3, _which_run()),
        _which_price(),
        (1, [text(_NEEDS_PERFORMANCE.format("performance"))]),
        (6, [table("Metrics", "metrics", **metrics, measured_on="Measured on")]),
        (
            7,
            [
                chart("line", "Lift, cheapest bin first", "lift", "bin", rates),
                chart(
                    "line", "Lorenz curve", "lorenz", "exposure_share", {"actual_share": "Claims"}, "model"
                ),
            ],
        ),
        (8, [table("Actual against expected", "misses", **levels, measured_on="Measured on")]),
    )


def _challenger() -> Json:
    models = {"champion": "Champion", "challenger": "Challenger"}
    compared = {"metric": "Metric", **models, "difference": "Difference", "lower_ci": "Lower, 95%"}
    compared |= {"upper_ci": "Upper, 95%", "verdict": "The challenger is", "decides": "Decides"}
    counts = {"n_policies": "As priced", "n_policies_same_total": "At the same total"}
    segments = {"label": "Column", "level": "Level", "n_policies": "Policies", "moving_to": "Moving to"}
    segments |= {"percent_change": "As priced, %", "percent_same_total": "At the same total, %"}
    steps = {
        "premium": "Champion",
        "challenger_premium": "Challenger",
        "mean_change": "The book's mean change",
    }
    steps |= {"label": "Feature", "value": "Value", "contribution": "Effect"}
    return page(
        "Challenger",
        (3, _which_run()),
        _which_price(),
        (1, [text(_NEEDS_PERFORMANCE.format("performance.challenger"))]),
        (5, [table("Against the champion", "comparison", **compared, measured_on="Measured on")]),
        (
            7,
            [
                chart("line", "Double lift", "double_lift", "bin", {"actual": "Actual", **models}),
                chart("line", "Policies by change in total premium", "dislocation", "band", counts),
            ],
        ),
        (8, [table("Who would pay more and less", "dislocation_segments", **segments)]),
        (1, [_filter("Policy id", "policy_id")]),
        (6, [table("One policy's difference", "challenger_policy", **steps)]),
    )


def _validation() -> Json:
    run = {"book": "Book", "as_of": "As of", "run_id": "Run"}
    versions = {
        "frequency_version": "Frequency",
        "severity_version": "Severity",
        "model_names": "Other models",
    }
    return page(
        "Validation",
        (
            4,
            [
                table(
                    "Unfinished runs and failed repeats",
                    "unfinished",
                    **run,
                    **versions,
                    status="Status",
                    error="Why",
                )
            ],
        ),
        (6, [chart("bar", "Warnings by run", "check_history", "label", {"warnings": "Warnings"}, "models")]),
        (8, [table("Warnings", "warnings", **run, models="Models", check_name="Check", message="Finding")]),
    )


def dashboard() -> Json:
    titles = {"book": "Book", "models": "Models", "run_id": "Run"}
    filters = page("Filters", *((2, [_filter(title, key)]) for key, title in titles.items()))
    return {
        "datasets": [_dataset(name, query) for name, query in QUERIES.items()],
        "pages": [
            _overview(),
            _relativities(),
            _policy(),
            _coverages(),
            _drift(),
            _renewals(),
            _performance(),
            _challenger(),
            _validation(),
            filters | {"pageType": "PAGE_TYPE_GLOBAL_FILTERS"},
        ],
    }


if __name__ == "__main__":
    written = json.dumps(dashboard(), indent=1, ensure_ascii=False) + "\n"
    (FOLDER / "pricing.lvdash.json").write_text(written, encoding="utf-8")
