"""Decide what `explain` was asked, and answer it."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import or_
from typing import Any

from mshap_spark.analyses.fairness.tables import FAIR_PRICES
from mshap_spark.analyses.surrogate.tables import SURROGATE_FACTORS
from mshap_spark.analyses.surrogate.tariff import require_one_coverage, surrogate_rows
from mshap_spark.config import Config
from mshap_spark.display.terminal import note, plain, show
from mshap_spark.errors import InputError
from mshap_spark.report.explain.challenger import challengers_of, show_challenger
from mshap_spark.report.explain.change import change_of, renewal_row, require_renewals, show_change
from mshap_spark.report.explain.price import Prices, show_price
from mshap_spark.report.explain.surrogate import show_surrogate
from mshap_spark.report.policy import NoSuchPolicy, Policy, cheapest, policy_rows, shown_values, with_shap
from mshap_spark.runs.coverage_record import chosen
from mshap_spark.runs.history import published_record
from mshap_spark.runs.records import Record
from mshap_spark.storage.lake import Lake

MOST_ROWS = 10
_CONDITION = re.compile(r"[=<>]|\s(in|is|r?like|ilike|between|and|or)\b|^\s*not\s", re.IGNORECASE)
_CLASHES = {
    ("exact", "surrogate"): "--exact is for the models' premium, and --surrogate for the GLM's.",
    ("change", "surrogate"): "--change is for the models' premium, and --surrogate for the GLM's.",
    ("change", "exact"): "--change gives Shapley values already, so it needs no --exact.",
    ("change", "coverage"): "--change is for the total premium, and --coverage for one coverage.",
    ("as_json", "surrogate"): "--surrogate has no JSON.",
    ("as_json", "exact"): "--exact has no JSON.",
    ("where", "surrogate"): "--surrogate is for one policy, and a condition for a segment.",
    ("where", "exact"): "--exact is for one policy, and a condition for a segment.",
    ("where", "policy_id"): "An id names one policy, and --where a segment.",
}


@dataclass(frozen=True)
class Question:
    policy_id: str | None
    where: str | None = None
    coverage: str | None = None
    change: bool = False
    surrogate: bool = False
    exact: bool = False
    as_json: bool = False

    def __post_init__(self) -> None:
        if self.policy_id is None and not self.where:
            raise InputError("""Name a policy by its id, or a segment by a condition such as "age < 25".""")
        for names, clash in _CLASHES.items():
            if all(getattr(self, name) for name in names):
                raise InputError(f"{clash} Give only one.")


def explain(config: Config, lake: Lake, run_id: str | None, asked: Question) -> None:
    """Explain a policy or a segment. Text that is no policy's id may be a condition."""
    record = chosen(published_record(lake, config, run_id), asked.coverage)
    if asked.change:
        require_renewals(record)
    if asked.policy_id is None:
        return _of_segment(lake, record, asked)
    try:
        return _of_policy(config, lake, record, asked)
    except NoSuchPolicy:
        if not _CONDITION.search(asked.policy_id):
            raise
    try:
        return _of_segment(lake, record, replace(asked, policy_id=None, where=asked.policy_id))
    except InputError as error:
        taken = f"The run {record.run_id} has no policy with that id, so it was read as a condition."
        raise InputError(f"{taken} {error}") from None


def _of_policy(config: Config, lake: Lake, record: Record, asked: Question) -> None:
    assert asked.policy_id is not None
    if asked.change:
        found = change_of(lake, record, renewal_row(lake, record, asked.policy_id))
        return show_answer(record, "renewal", found, show_change, asked.as_json)
    glms = _surrogates(lake, record) if asked.surrogate else {}
    rows = policy_rows(lake, record, asked.policy_id, MOST_ROWS + 1)  # Ids may repeat.
    if len(rows) > MOST_ROWS:
        (note if asked.as_json else show)("More rows have this id. Use `mshap-spark sql` to see them all.")
    rows = rows[:MOST_ROWS]
    if asked.surrogate:
        for row in _titled(rows):
            show_surrogate(record, glms, row, shown_values(record, row))
        return show_footer(record, with_method=False)
    if asked.exact:
        # Imported here, since it loads the models' libraries.
        from mshap_spark.report.explain.exact import show_exact, solved

        for exact, row in zip(solved(config, lake, record, rows), _titled(rows), strict=True):
            show_exact(record, row, exact)
        return show_footer(record)
    prices = Prices(record)
    answers = [prices.of(row) | _fair_price(lake, record, row) for row in with_shap(lake, record, rows)]
    answers = list(map(or_, answers, challengers_of(lake, record, rows)))
    return show_answer(record, "policies", answers, _show_policies, asked.as_json)


def _of_segment(lake: Lake, record: Record, asked: Question) -> None:
    from mshap_spark.report.explain import segment  # Only a segment needs Spark.

    assert asked.where is not None
    if asked.change:
        found = change_of(lake, record, segment.mean_renewal(lake, record, asked.where))
        show_answer(record, "renewal", found, show_change, asked.as_json)
    else:
        found = segment.against_book(lake, record, asked.where)
        found |= segment.mean_challenger(lake, record, asked.where)
        show_answer(record, "segment", found, segment.show_segment, asked.as_json)


def show_answer(
    record: Record, key: str, answer: Any, shown_by: Callable[[Record, Any], None], as_json: bool
) -> None:
    """Print an answer as JSON under `key`, or with its own function. Either names the run."""
    if as_json:
        run = {"run_id": record.run_id, "name": record.name, "as_of": str(record.as_of)}
        run |= {"models": record.models_title, "method": record.method}
        print(json.dumps({**run, "coverage": record.coverage, key: answer}, indent=2, allow_nan=False))
    else:
        shown_by(record, answer)
        show_footer(record, with_method=key != "renewal")


def show_footer(record: Record, with_method: bool = True) -> None:
    method = f", split by {record.method_title}" if with_method else ""
    show(plain(f"Run {record.run_id} of {record.title}: {record.models_title}{method}", "dim"))


def _show_policies(record: Record, answers: list[dict[str, Any]]) -> None:
    for answer in _titled(answers):
        show_price(record, answer)
        if "challenger" in answer:
            show_challenger(answer["challenger"])


def _titled(rows: Sequence[Policy]) -> Iterator[Policy]:
    """Yield each row once its heading is printed."""
    for number, row in enumerate(rows, 1):
        which = f", row {number} with this id" if len(rows) > 1 else ""
        show(plain(f"Policy {row['policy_id']}{which}", "bold"))
        yield row


def _surrogates(lake: Lake, record: Record) -> dict[str, Any]:
    require_one_coverage(record)
    if not (glms := surrogate_rows(lake, record, SURROGATE_FACTORS)):
        raise InputError(
            f"The run {record.run_id!r} has no surrogate{' of that coverage' if record.coverage else ''}. "
            "Add `surrogate: {}` to the config, "
            f"and run it with --run-id {record.run_id} --stages surrogate."
        )
    return glms


def _fair_price(lake: Lake, record: Record, row: Policy) -> dict[str, float]:
    """Return the row's fair premium, if it has one. Rows that share an id are matched by premium."""
    if not record.has_rows(FAIR_PRICES):
        return {}
    prices = record.fetch(lake, FAIR_PRICES, cheapest(row["policy_id"], MOST_ROWS + 1)).to_pylist()
    nearest = min(prices, key=lambda each: abs(each["premium"] - row["premium"]), default=None)
    return {"fair_premium": nearest["fair_premium"]} if nearest else {}
