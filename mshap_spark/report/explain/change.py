"""`explain --change`: one renewal, or a segment's mean renewal, from the earlier price to today's."""

from typing import Any

from mshap_spark.analyses.renewal.tables import OVERALL, RENEWAL_CHANGES
from mshap_spark.config.features import NEW_RATES
from mshap_spark.display.blocks import counted
from mshap_spark.display.terminal import money, plain, show, table
from mshap_spark.errors import InputError, listing
from mshap_spark.report.explain.price import Line, bars_for, by_size, total_line, values_of
from mshap_spark.report.policy import Policy, policy_rows, shown_values
from mshap_spark.runs.records import Record
from mshap_spark.storage.lake import Lake
from mshap_spark.storage.rows import Wanted
from mshap_spark.storage.tables import VALIDATION_LOG

AMOUNTS = "premium_before", "rate_change", "base_change", "premium", "price_before", "loading_change", "price"
_OF_EVERY_RENEWAL = "renewal_makeup", "renewal_same_book"
_DROPPED_LOADINGS = "Loadings that no longer apply"


def require_renewals(record: Record) -> None:
    if "renewal" not in record.state.stages:
        raise InputError(
            f"The run {record.run_id!r} has no renewals. Add `renewal: {{}}` to the config, "
            f"and run it with --run-id {record.run_id} --stages renewal."
        )
    if not record.has_rows(RENEWAL_CHANGES):
        raise InputError(
            f"The run {record.run_id!r} has no renewals, since it had no earlier run to start from."
        )


def renewal_row(lake: Lake, record: Record, policy_id: str) -> dict[str, Any]:
    """Return a policy's row of renewal_changes, or raise an InputError that says why it has none."""
    [spelt] = {row["policy_id"] for row in policy_rows(lake, record, policy_id, 1)}
    for row in record.fetch(lake, RENEWAL_CHANGES, Wanted({"policy_id": spelt})).to_pylist():
        before = {"feature_values": row["values_before"], "feature_levels": row["levels_before"]}
        return row | {"shown_before": shown_values(record, before), "shown": shown_values(record, row)}
    raise InputError(
        f"The policy {spelt!r} is not among the renewals since the run {record.state.notes['renewal']!r}. "
        "Either it is new business, or its id is on several rows with different values. "
        "Leave out --change to see its price."
    )


def change_of(lake: Lake, record: Record, row: Policy) -> dict[str, Any]:
    """Return what `--json` gives, for a policy's row or for a segment's means."""
    names, blank = record.feature_names, [None] * len(record.feature_names)
    before, now = row.get("shown_before", blank), row.get("shown", blank)
    errors = row.get("std_errors") or blank

    def member(j: int) -> dict[str, Any]:
        values = {"value_before": before[j], "value": now[j], "amount": row["contributions"][j]}
        return {"feature": names[j], "label": record.label(names[j]), **values, "std_error": errors[j]}

    changed = {
        reason: [member(j) for j in members if before[j] != now[j] or row["contributions"][j]]
        for reason, members in record.reasons.items()
    }
    reasons = [
        {"reason": reason, "amount": sum(each["amount"] for each in members), "features": members}
        for reason, members in changed.items()
        if members
    ]
    checks = record.fetch(lake, VALIDATION_LOG, Wanted({"stage": "renewal"})).to_pylist()
    rates = record.by_reason(row["rate_contributions"])
    return {
        **{key: row[key] for key in ("policy_id", "condition", "n_policies") if key in row},
        "against_run_id": record.state.notes["renewal"],
        **{name: row[name] for name in AMOUNTS},
        "reasons": by_size(reasons),
        "rate_reasons": by_size([{"reason": name, "amount": each} for name, each in rates.items() if each]),
        "loadings": _loadings(record, row),
        "unknown_before": row.get("unknown_before", []),
        "notes": [each["message"] for each in checks if each["check"] in _OF_EVERY_RENEWAL],
    }


def _loadings(record: Record, row: Policy) -> list[dict[str, Any]]:
    steps = list(zip(record.loading_names or (), row.get("loading_changes") or (), strict=True))
    steps.append((_DROPPED_LOADINGS, row["loading_change"] - sum(amount for _, amount in steps)))
    least = 1e-9 * abs(row["price"])
    return [{"loading": name, "amount": amount} for name, amount in steps if abs(amount) > least]


def show_change(record: Record, change: Policy) -> None:
    before, now = change["price_before"], change["price"]
    has_loadings = (before, now) != (change["premium_before"], change["premium"])
    word = "price" if has_loadings else "premium"
    if "policy_id" in change:
        who = f"Policy {change['policy_id']}"
    else:
        who, word = (
            f"The {counted(change['n_policies'], 'renewal')} where {change['condition']}",
            f"mean {word}",
        )
    show(plain(f"{who}, since the run {change['against_run_id']}", "bold"))
    steps = [*change["reasons"], {"reason": NEW_RATES, "amount": change["rate_change"], "features": []}]
    steps += [{"reason": e["loading"], "amount": e["amount"], "features": []} for e in change["loadings"]]
    lines: list[Line] = [total_line(f"{word.capitalize()} before", 3, money(before, now))]
    total = before
    for each, its_bar in zip(steps, bars_for(steps), strict=True):
        total += each["amount"]
        values = values_of(each, "value_before"), values_of(each)
        lines.append([each["reason"], *values, money(each["amount"], now, "+"), money(total, now), its_bar])
    lines.append(total_line(f"{word.capitalize()} now", 3, money(now, now)))
    values_headers = ["Before", "Now"] if "policy_id" in change else ["", ""]
    show(table(["", *values_headers, "Effect", "Running", ""], lines, right=[3, 4]))
    share = f" ({(now - before) / abs(before):+z.1%})" if before else ""
    show(f"The {word} changes by {money(now - before, now, '+')}{share}. Features not listed did not change.")
    if has_loadings:
        show(
            f"Before loadings, it goes from {money(change['premium_before'], now)} "
            f"to {money(change['premium'], now)}."
        )
    _show_doubts(record, change)
    _show_rates(change, now)
    show(*(f"Note: {each}" for each in change["notes"]), "")


def _show_doubts(record: Record, change: Policy) -> None:
    errors = [one["std_error"] for each in change["reasons"] for one in each["features"] if one["std_error"]]
    if errors:
        largest = money(max(errors), change["price"])
        show(f"Many features changed, so their effects are sampled. The largest standard error is {largest}.")
    if unknown := record.labels(change["unknown_before"]):
        show(
            f"Today's models do not know the earlier value of {listing(unknown)}, "
            "so the effect of that change counts in the new rates."
        )


def _show_rates(change: Policy, typical: float) -> None:
    if change["rate_reasons"] or change["base_change"]:
        steps = [{"reason": OVERALL, "amount": change["base_change"]}, *change["rate_reasons"]]
        lines = [(each["reason"], money(each["amount"], typical, "+")) for each in steps]
        show("", table([f"Within “{NEW_RATES}”", "Effect"], lines, right=[1]))
        show("The overall level applies to every policy. A feature's effect is on top of that.")
