"""The gates under performance.gates. A gate whose metric has no value fails."""

from collections.abc import Mapping, Sequence
from typing import Any

from mshap_spark.analyses.performance import tables as t
from mshap_spark.analyses.performance.config import Gate
from mshap_spark.analyses.performance.words import METRICS, basis, capital, figure, verdict_text
from mshap_spark.checks import Check
from mshap_spark.parts import in_coverage
from mshap_spark.storage.table import Table

Row = Mapping[str, Any]

_PASSING = {
    "better": [t.BETTER],
    "not_worse": [t.BETTER, t.UNCLEAR, t.SAME],
    "worse": [t.WORSE],
    "not_better": [t.WORSE, t.UNCLEAR, t.SAME],
}


def check_of(gate: Gate, tables: Mapping[Table, Sequence[Row]]) -> Check:
    coverage, part = gate.subject
    rows = tables[t.MODEL_COMPARISON if gate.challenger_is else t.MODEL_METRICS]
    own = [row for row in rows if (row["coverage"], row["part"]) == gate.subject]
    value, passed, finding = (_of_verdict if gate.challenger_is else _of_limits)(gate, own)
    message = in_coverage(coverage, finding)
    return Check("performance_gate", value, None, message, gate.blocking, part, None, passed, coverage)


def _of_verdict(gate: Gate, rows: Sequence[Row]) -> tuple[float | None, bool, str]:
    wanted = f"The gate needs the challenger to be {str(gate.challenger_is).replace('_', ' ')}."
    row = next((e for e in rows if (e["metric"] == gate.metric if gate.metric else e["decides"])), None)
    if row is None or row["verdict"] is None:
        return None, False, f"The {gate.part} has no verdict: see the warnings. {wanted}"
    passed = row["verdict"] in _PASSING[str(gate.challenger_is)]
    return row["difference"], passed, f"{capital(basis(row))}: {verdict_text(row)}. {wanted}"


def _of_limits(gate: Gate, rows: Sequence[Row]) -> tuple[float | None, bool, str]:
    limits = {"at least": gate.at_least, "at most": gate.at_most}
    wanted = " and ".join(f"{word} {limit:g}" for word, limit in limits.items() if limit is not None)
    title = f"The {gate.model}'s {METRICS[str(gate.metric)]} for the {gate.part}"
    row = next((e for e in rows if (e["model"], e["metric"]) == (gate.model, gate.metric)), None)
    if row is None or (value := row["value"]) is None:
        return None, False, f"{title} has no value: see the warnings. The gate needs {wanted}."
    passed = (gate.at_least is None or value >= gate.at_least) and (
        gate.at_most is None or value <= gate.at_most
    )
    return (
        value,
        passed,
        f"{title} is {figure(row['metric'], value)} ({basis(row)}). The gate needs {wanted}.",
    )
