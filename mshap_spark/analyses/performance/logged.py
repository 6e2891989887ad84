"""What the stage adds to the MLflow run, where a workflow can read it. No alias is ever moved."""

from mshap_spark.analyses.performance import tables as t
from mshap_spark.analyses.performance.config import CHALLENGER, CHAMPION
from mshap_spark.analyses.performance.summary import share_moving, verdicts
from mshap_spark.runs.lineage import coverage_keys
from mshap_spark.runs.run import Run


def params(run: Run) -> dict[str, str]:
    if not any(map(run.results.has, (t.MODEL_METRICS, t.DISLOCATION))):
        return {}
    noted = run.record.state.notes["performance"]
    found = noted["settings"] | {CHALLENGER: noted.get(CHALLENGER, "none")}
    return {f"performance_{key}": str(value) for key, value in found.items()}


def metrics(run: Run) -> dict[str, float]:
    """A name starts with `holdout_` or with `in_sample_`, so that the two are never taken for each other."""
    found: dict[str, float | None] = {}
    for table, column in (t.MODEL_METRICS, "value"), (t.MODEL_COMPARISON, "difference"):
        for row in run.results.rows(table):
            basis = "holdout" if row["measured_on"] == t.HOLDOUT else "in_sample"
            model = row.get("model", column)
            name = "_".join([basis, *([] if model == CHAMPION else [model]), row["part"], row["metric"]])
            found |= {name: row[column], f"{name}_lower": row["lower_ci"], f"{name}_upper": row["upper_ci"]}
    if run.results.has(t.DISLOCATION):
        found["dislocation_10_percent"] = sum(share_moving(run.results, "n_policies"))
    return {name: value for name, value in found.items() if value is not None}


def tags(run: Run) -> dict[str, str]:
    results, found = run.results, {}
    for name, prefix in coverage_keys(results.coverages if results.has(t.DISLOCATION) else ()).items():
        for row in verdicts(results.of_coverage(name)):
            found[f"{prefix}challenger_{row['part']}_verdict"] = row["verdict"] or "none"
            found["challenger_measured_on"] = row["measured_on"]
    return found
