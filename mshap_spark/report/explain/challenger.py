"""The steps from the champion's premium to the challenger's, for one policy or for a segment's mean."""

from typing import Any

from mshap_spark.analyses.performance.summary import challenger_title
from mshap_spark.analyses.performance.tables import CHALLENGER_PRICES
from mshap_spark.display.terminal import money, plain, show, table
from mshap_spark.portfolio.features import FeatureTraits
from mshap_spark.report.explain.price import Line, bars_for, by_size, total_line, values_of
from mshap_spark.report.policy import Policy, shown_values
from mshap_spark.runs.records import Record
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.rows import Wanted

AMOUNTS = "premium", "challenger_premium", "mean_change"
_OVERALL = "The mean change in the book"


def has_challenger(record: Record) -> bool:
    """A coverage's record has none, since the difference is split for the total alone."""
    is_done = "performance" in record.state.stages
    return is_done and record.has_rows(CHALLENGER_PRICES) and record.coverage is None


def with_added_features(record: Record) -> Record:
    """Return a copy whose features end with those that only the challenger reads, as its table's do."""
    added = {name: FeatureTraits(**each) for name, each in record.state.notes["performance"]["added"].items()}
    state = record.state.model_copy(update={"features": record.state.features | added})
    return record.model_copy(update={"state": state, "feature_names": list(state.features)})


def challengers_of(lake: Lake, record: Record, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return what `--json` adds to each of one id's rows. They are matched by features and exposure."""
    if not has_challenger(record):
        return [{}] * len(rows)
    twins = record.fetch(lake, CHALLENGER_PRICES, Wanted({"policy_id": rows[0]["policy_id"]})).to_pylist()
    wider, width, found = with_added_features(record), len(record.feature_names), []

    def key(row: Policy) -> str:
        return repr((row["exposure"], row["feature_values"][:width], row["feature_levels"][:width]))

    for row in rows:
        twins.remove(twin := next(each for each in twins if key(each) == key(row)))
        found.append({"challenger": steps_of(wider, twin, shown_values(wider, twin))})
    return found


def steps_of(record: Record, row: Policy, shown: list[str] | None = None) -> dict[str, Any]:
    """`record` has the added features. `reasons` is empty if the challenger is a column."""
    names, amounts = record.feature_names, row["contributions"]

    def member(j: int) -> dict[str, Any]:
        value = shown[j] if shown else None
        return {"feature": names[j], "label": record.label(names[j]), "value": value, "amount": amounts[j]}

    reasons = [
        {"reason": reason, "amount": sum(amounts[j] for j in members), "features": list(map(member, members))}
        for reason, members in (record.reasons.items() if amounts is not None else ())
    ]
    found = {name: row[name] for name in AMOUNTS}
    return {"name": challenger_title(record), **found, "method": "mshap", "reasons": by_size(reasons)}


def show_challenger(steps: Policy, word: str = "premium") -> None:
    before, after = steps["premium"], steps["challenger_premium"]
    share = f" ({(after - before) / abs(before):+z.1%})" if before else ""
    change = f"{money(after - before, before, '+')}{share}"
    show(
        plain(
            f"Under the challenger, {steps['name']}, the {word} is {money(after, before)}: {change}", "bold"
        )
    )
    if not steps["reasons"]:
        return show("A column of prices has no model, so the difference cannot be split by feature.", "")
    moved = [{"reason": _OVERALL, "amount": steps["mean_change"], "features": []}]
    moved += [each for each in steps["reasons"] if each["amount"]]
    lines: list[Line] = [total_line(f"Champion's {word}", 2, money(before, before))]
    total = before
    for each, its_bar in zip(moved, bars_for(moved), strict=True):
        total += each["amount"]
        amounts = money(each["amount"], before, "+"), money(total, before)
        lines.append([each["reason"], values_of(each), *amounts, its_bar])
    lines.append(total_line(f"Challenger's {word}", 2, money(after, before)))
    show(table(["", "Value" if word == "premium" else "", "Effect", "Running", ""], lines, right=[2, 3]))
    return show(
        "An effect is the feature's mSHAP contribution under the challenger, less the champion's.", ""
    )
