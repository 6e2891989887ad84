from mshap_spark.attribution.effects import premium_in
from mshap_spark.attribution.policies import Policies
from mshap_spark.checks import Check
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.spark.measures import totals
from mshap_spark.spark.scan import Measure, by_name
from tests.analyses.outside.config import DearConfig
from tests.analyses.outside.tables import DEAR_POLICIES


def dear(run: Run) -> str:
    settings = run.config.section(DearConfig)
    [count] = Policies.of(run).scan(count_dear(run))
    share = count / run.record.n_policies
    run.gate([Check("dear_share", share, settings.max_share, f"{share:.0%} are dear.", blocking=False)])
    run.write_rows({DEAR_POLICIES: [{"above": settings.above, "n_dear": count}]})
    return f"{count:,} dear policies"


def count_dear(run: Run) -> Measure[int]:
    above, parts = run.config.section(DearConfig).above, run.record.parts
    measure = totals(lambda batch: {"dear": (premium_in(batch, parts) > above).sum()}, by_name(*parts))
    return measure.then(lambda sums: int(sums["dear"][0])).with_key("dear", above)


STAGE = Stage(
    dear,
    measures_of_parts=lambda run: [count_dear(run)],
    metrics=lambda run: {"n_dear": sum(row["n_dear"] for row in run.results.rows(DEAR_POLICIES))},
)
