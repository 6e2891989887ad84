"""What the summary and the report say of the bridge and of each optional stage, from their rows."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from mshap_spark.analyses.xper.config import AT_A_THRESHOLD
from mshap_spark.display.terminal import money
from mshap_spark.errors import listing

Rows = list[dict[str, Any]]

_MOST_PAIRS = 3
_MOST_GROUPS = 4
_MOST_STEPS = 4
_UNITLESS = "r2", "gini", "auc", *AT_A_THRESHOLD
_CAUSES = {"bridge_mix": "{} mix", "bridge_model": "{} rates", "bridge_both": "{}"}
_BASES = {"bridge_model": "base rate", "bridge_both": "the models' base values"}


def against_expected(ratios: Mapping[str, float]) -> Iterator[str]:
    if ratios:
        yield f"Actual over expected: {', '.join(f'{part} {ratio:,.3f}' for part, ratio in ratios.items())}"


def protected_warnings(protected: Collection[str], rated: Iterable[str], stage: str) -> Iterator[str]:
    """Warn once if any of the features that this stage gave a factor is protected."""
    if names := [name for name in dict.fromkeys(rated) if name in protected]:
        yield (
            f"The {'GLM surrogate' if stage == 'surrogate' else 'rating table'} has a factor for "
            f"{listing(names, 20)}, which fairness.protected lists, so it does not give the fair prices. "
            f"To rate without that, add it to {stage}.exclude and repeat the {stage} stage."
        )


def unseen_levels(log: Rows) -> dict[str, list[str]]:
    """By feature, the warnings of levels whose relativity no model learned."""
    found: dict[str, list[str]] = {}
    for row in sorted(log, key=lambda row: row["message"]):
        if row["check"] == "unseen_levels" and not row["passed"]:
            found.setdefault(row["feature"], []).append(row["message"])
    return found


def bridge_steps(drift: Rows, against: str) -> list[tuple[str, float]]:
    return [
        (
            _CAUSES[row["metric"]].format(row["feature"]) if row["feature"] else _BASES[row["metric"]],
            row["value"],
        )
        for row in drift
        if row["metric"] in _CAUSES and row["against"] == against
    ]


def bridge_lines(drift: Rows, typical: float) -> Iterator[str]:
    """Name the largest steps, and give the rest as one, so that each line adds up."""
    least, totals = (
        1e-4 * abs(typical),
        {row["against"]: row["value"] for row in drift if row["metric"] == "premium_change"},
    )
    for against in sorted(totals, reverse=True):
        steps = [step for step in bridge_steps(drift, against) if abs(step[1]) > least]
        named = sorted(steps, key=lambda step: -abs(step[1]))[:_MOST_STEPS]
        rest = totals[against] - sum(value for _, value in named)
        named += [("the rest", rest)] * bool(named and abs(rest) > least)
        causes = ", ".join(f"{name} {money(value, typical, '+')}" for name, value in named)
        change = f"Mean premium {money(totals[against], typical, '+')} on the {against} run"
        yield f"{change}: {causes}" if causes else change


def fidelity_lines(rows: Rows) -> Iterator[str]:
    """Describe the rule in use, then name the best."""
    for used in (row for row in rows if row["is_used"]):
        noise = f", whose own error is {used['std_error']:.1%}" * (used["method"] == "permutations")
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


def decomposition_lines(rows: Rows) -> Iterator[str]:
    """Describe the premium or, where it has no components, each part."""
    rows = [row for row in rows if row["share"] is not None and row["kind"] != "intercept"]
    parts = sorted({row["part"] for row in rows})
    for part in ["premium"] if "premium" in parts else parts:
        own = [row for row in rows if row["part"] == part]
        main, pair, rest = (
            sum(r["share"] for r in own if r["kind"] == k) for k in ("main", "pair", "remainder")
        )
        yield (
            f"Of the {part}'s variance on the {own[0]['scale']} scale: main effects {main:z.0%}, "
            f"pairs {pair:z.0%}, the remainder {rest:z.0%}"
        )
        pairs = sorted((row for row in own if row["kind"] == "pair"), key=lambda row: -row["strength"])
        if named := [
            f"{row['feature']} × {row['other_feature']} ±{row['strength']:,.3g}"
            for row in pairs[:_MOST_PAIRS]
        ]:
            yield f"Strongest: {', '.join(named)}"


def fairness_lines(calibration: Rows, impact: Rows) -> Iterator[str]:
    """Say what was removed, and what that does to the largest groups."""
    for run in calibration:
        if not run["removed"]:
            yield f"Neither model uses {' or '.join(run['protected'])}, so no price changes"
            continue
        method = run["method"].replace("_", "-").capitalize()
        yield f"{method}, without {', '.join(run['removed'])}; c = {run['c']:.4f} keeps the total"
        for name in run["removed"]:
            groups = [row for row in impact if row["protected"] == name and row["change"] is not None]
            largest = sorted(groups, key=lambda row: (-row["n_policies"], row["level_order"]))[:_MOST_GROUPS]
            yield from map(_change, sorted(largest, key=lambda row: row["level_order"]))


def surrogate_lines(measures: Rows, tuning: Rows) -> Iterator[str]:
    """Give each part's size and how close it comes to the model, then why that is no contest."""
    rows = sorted((row for row in measures if row["model"] == "surrogate"), key=lambda row: row["part"])
    for row in rows:
        terms = {
            each["kind"]: each["n_terms"]
            for each in tuning
            if each["is_chosen"] and each["part"] == row["part"]
        }
        n_main, n_pairs = terms["main"], terms.get("pair", 0)
        facts = [f"{n_main} feature{'s' * (n_main != 1)} and {n_pairs} pair{'s' * (n_pairs != 1)}"]
        facts += [] if row["r2"] is None else [f"R² {row['r2']:z.3f} against the model"]
        if (loss := row["deviance_loss"]) is not None:
            facts.append(
                f"its deviance is {abs(loss):.2%} {'lower' if loss < 0 else 'higher'} than the model's, "
                "on the claims that the GLM was fitted to"
            )
        yield f"{row['part'].capitalize()}: {'; '.join(facts)}"
    if any((row["deviance_loss"] or 0) < 0 for row in rows):
        yield "That does not show that the GLM is better: only it was fitted here, to these same claims"


def metric_unit(row: Mapping[str, Any]) -> str:
    """Say what an XPER metric is a mean over. A share or a rank, such as an AUC, is only weighted."""
    unit = "claim" if row["part"] == "severity" else "year of exposure"
    if row["metric"] in _UNITLESS:
        return f"weighted by {'claims' if row['part'] == 'severity' else 'exposure'}"
    return f"per {'policy' if row['metric'] == 'brier' else unit}"


def metric_title(row: Mapping[str, Any]) -> str:
    return f"{row['metric']} of the {row['part']}, {metric_unit(row)}"


def xper_lines(values: Rows, changes: Rows, contests: Rows) -> Iterator[str]:
    """Give the metric, what earns it, what moved it, and whether segments would better it."""
    for row in (row for row in values if row["feature"] is None):
        yield (
            f"The {row['part']}'s {row['metric']}, {metric_unit(row)}, is {row['metric_value']:z,.5g}, "
            f"from a benchmark of {row['value']:z,.5g}"
        )
        yield _largest([each for each in values if each is not row], "value")
    for against in sorted({row["against"] for row in changes}, reverse=True):
        own = [row for row in changes if row["against"] == against]
        total = sum(row["change"] for row in own)
        yield f"{total:+z,.3g} on the {against} run: {_largest(own, 'change')}"
    overall = [row for row in contests if row["segment"] is None and row["change"] is not None]
    for row in sorted(overall, key=lambda row: row["against"]):
        verdict = {True: ", a gain", False: ", no clear gain", None: ""}[row["is_gain"]]
        yield (
            f"A model per segment: {row['change']:+z,.3g} ± {row['std_error']:,.2g} "
            f"on the {row['against']} model{verdict}"
        )
    if overall:
        yield (
            f"Those are changes in the {metric_title(overall[0])}, on held-out policies. All but the "
            "pooled model, which is yours as it stands, were fitted to this book's other claims"
        )


def _largest(rows: Rows, column: str) -> str:
    """Name the largest, and give the rest as one, so that the line adds up."""
    rows = sorted((row for row in rows if row[column]), key=lambda row: -abs(row[column]))
    named = [(row["feature"] or "the benchmark", row[column]) for row in rows]
    if len(named) > _MOST_STEPS + 1:
        named[_MOST_STEPS:] = [("the rest", sum(value for _, value in named[_MOST_STEPS:]))]
    return ", ".join(f"{name} {value:+z,.3g}" for name, value in named) or "no feature moves it"


def _change(group: dict[str, Any]) -> str:
    before, after = (
        money(group[name], group["mean_premium"]) for name in ("mean_premium", "mean_fair_premium")
    )
    return f"{group['protected']} {group['level']}: {before} → {after} ({group['change']:+z.1%})"
