"""One policy's price, from the portfolio mean up: as plain data, and as a table."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from rich.text import Text

from mshap_spark.attribution.loadings import loaded
from mshap_spark.attribution.recorded import shares_of
from mshap_spark.display.terminal import bar, console, money, plain, show, table
from mshap_spark.parts import PARTS, premium_of
from mshap_spark.report.explain.through import OTHER, ROUTES, through
from mshap_spark.report.policy import Policy, loading_text, part_prices, shown_values, start_of
from mshap_spark.runs.records import Record

Line = list[Text | str]

_WIDE_ENOUGH = 110  # Columns of a terminal, for the bars to fit beside the figures.


class Prices:
    """Describes the policies of one run."""

    def __init__(self, record: Record) -> None:
        self._record, self._reasons, self._loadings = record, record.reasons, record.loadings
        self._shares = shares_of(record)
        self._has_parts = any(len(each.place.models) > 1 for each in self._shares.values())

    def of(self, row: Policy) -> dict[str, Any]:
        """Return what `--json` gives. `row` has the columns of attributions and of part_shap."""
        values = np.array([row["loading_values"] if self._loadings else []])
        [amounts], [price] = loaded(np.array([row["premium"]]), [e.kind for e in self._loadings], values)
        loadings = [
            {"loading": each.name, "value": loading_text(each.kind, value), **_amount(amount, price)}
            for each, value, amount in zip(self._loadings, values[0], amounts, strict=True)
        ]
        return {
            "policy_id": row["policy_id"],
            "expected_value": self._record.expected_value,
            "reasons": self._ranked(row, price),
            "premium": row["premium"],
            "loadings": loadings,
            "price": price,
            **{part: row.get(part) for part in PARTS},
            "coverages": list(self._coverages(row)),
        }

    def _ranked(self, row: Policy, price: float) -> list[dict[str, Any]]:
        record, shown, amounts = self._record, shown_values(self._record, row), row["contributions"]
        names, routes = record.feature_names, through(self._shares, row) if self._has_parts else None
        reasons = [
            {
                "reason": reason,
                **_amount(sum(amounts[j] for j in members), price),
                "through": None if routes is None else dict(zip(ROUTES, routes[members].sum(0), strict=True)),
                "features": [
                    {
                        "feature": names[j],
                        "label": record.label(names[j]),
                        "value": shown[j],
                        "amount": amounts[j],
                    }
                    for j in members
                ],
            }
            for reason, members in self._reasons.items()
        ]
        return by_size(reasons)

    def _coverages(self, row: Policy) -> Iterator[dict[str, Any]]:
        for name, own in self._record.state.coverages.items():
            prices = {part: row["model_prices"][k] for part, k in own.place.models.items()}
            is_covered = None not in prices.values()
            premium = premium_of(prices.values()) if is_covered else 0.0
            yield {
                "coverage": name,
                "is_covered": is_covered,
                **dict.fromkeys(PARTS),
                **prices,
                "premium": premium,
            }


def _amount(amount: float, price: float) -> dict[str, float | None]:
    return {"amount": amount, "share": amount / price if price else None}


def by_size(reasons: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Sort reasons as the views rank them."""
    return sorted(reasons, key=lambda each: (-abs(each["amount"]), each["reason"]))


def values_of(reason: Policy, key: str = "value") -> str:
    """Return a feature's value or, for a group, each member's label and value."""
    members = [each for each in reason["features"] if each[key] is not None]
    if [each["label"] for each in members] == [reason["reason"]]:
        return str(members[0][key])
    return ", ".join(f"{each['label']} {each[key]}" for each in members)


def total_line(title: str, n_blank: int, amount: str) -> Line:
    return [plain(title, "bold"), *[""] * n_blank, plain(amount, "bold")]


def bars_for(steps: Sequence[Policy]) -> list[Text | str]:
    """Return a bar for each step's amount, unless the terminal is too narrow."""
    if console().width < _WIDE_ENOUGH:
        return [""] * len(steps)
    largest = max((abs(each["amount"]) for each in steps), default=0)
    return [bar(each["amount"], largest, "red" if each["amount"] > 0 else "blue") for each in steps]


def show_price(record: Record, policy: Policy) -> None:
    mean, reasons, price = policy["expected_value"], policy["reasons"], policy["price"]
    used = {route for each in reasons for route, amount in (each["through"] or {}).items() if amount}
    routes = [route for route in ROUTES if reasons[0]["through"] and (route != OTHER or route in used)]
    total, n_blank = mean, 3 + len(routes)

    def step(title: str, value: str, each: Policy) -> Line:
        nonlocal total
        total += each["amount"]
        share = "" if each["share"] is None else f"{each['share']:+z.1%}"
        amounts = [each["through"][route] if "through" in each else 0 for route in routes]
        parts = (money(amount, mean, "+") if amount else "" for amount in amounts)
        return [title, value, money(each["amount"], mean, "+"), share, *parts, money(total, mean)]

    lines = [total_line(start_of(record), n_blank, money(mean, mean))]
    for each, its_bar in zip(reasons, bars_for(reasons), strict=True):
        lines.append([*step(each["reason"], values_of(each), each), its_bar])
    lines.append(total_line("Premium", n_blank, money(policy["premium"], mean)))
    if policy["loadings"]:
        lines += [step(each["loading"], each["value"], each) for each in policy["loadings"]]
        lines.append(total_line("Price", n_blank, money(price, mean)))
    headers = ["", "Value", "Effect", "Share", *map(str.capitalize, routes), "Running", ""]
    show(table(headers, lines, right=range(2, len(headers) - 1)))
    _show_makeup(policy, mean)


def _show_makeup(policy: Policy, typical: float) -> None:
    if policy["coverages"]:
        lines = [
            (each["coverage"], money(each["premium"], typical), " × ".join(part_prices(each)))
            if each["is_covered"]
            else (each["coverage"], "", "not bought")
            for each in policy["coverages"]
        ]
        show("", table(["Coverage", "Premium", ""], lines, right=[1]))
    elif prices := part_prices(policy):
        show(" × ".join(prices))
    if "fair_premium" in policy:
        what = "The premium without" if policy["loadings"] else "Without"
        show(f"{what} the protected features: {money(policy['fair_premium'], policy['premium'])}")
    show("")
