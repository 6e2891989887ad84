from mshap_spark.analyses.report_section import Chapter, ReportSection
from mshap_spark.display.blocks import sentences
from mshap_spark.runs.results import Results
from tests.analyses.outside.tables import DEAR_POLICIES


def lines(results: Results) -> list[str]:
    return [f"{row['n_dear']} policies cost over {row['above']:g}" for row in results.rows(DEAR_POLICIES)]


CHAPTER = Chapter("dear", "Dear policies", lambda results: [sentences(lines(results))], DEAR_POLICIES)
SECTION = ReportSection([CHAPTER], "Dear", lines)
