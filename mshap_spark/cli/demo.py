"""The `demo` command: make a book, run it for last year and for today, and show one renewal."""

import io
import shlex
from contextlib import redirect_stdout, suppress
from pathlib import Path

from mshap_spark.analyses.registry import load_config, open_lake
from mshap_spark.analyses.renewal.config import RenewalConfig
from mshap_spark.demo import last_year
from mshap_spark.display.terminal import note, show
from mshap_spark.errors import InputError
from mshap_spark.pipeline.run import run
from mshap_spark.report.explain.command import Question, explain
from mshap_spark.report.page import write_report

_POLICY = "17"
_QUERY = "SELECT feature, mean_abs FROM latest_feature_importance WHERE part = 'premium' ORDER BY 2 DESC"


def run_demo(config: Path, program: str) -> None:
    settings = load_config(config)
    renewal, lake = settings.find(RenewalConfig), open_lake(settings)  # The user may have edited the config.
    if has_renewal := renewal is not None and renewal.against_run == last_year.RUN_ID:
        note("Last year's book comes first, so that today's policies have a renewal to explain.")
        earlier, day = last_year.write_last_year(config)
        with redirect_stdout(io.StringIO()):  # One summary is enough.
            run(earlier, run_id=last_year.RUN_ID, as_of=day, skip_complete=True)
    run(config)
    write_report(settings, lake, page := config.with_name("report.html"), None)
    if has_renewal:
        show("")
        with suppress(InputError):  # The user's own book may lack this policy.
            explain(settings, lake, None, Question(last_year.CLAIMANT, change=True))
    path, factors = shlex.quote(str(config)), shlex.quote(str(config.with_name("factors.xlsx")))
    show(
        "", "Next:", f"  {program} explain {path} {_POLICY}", f'  {program} explain {path} "driver_age < 25"'
    )
    show(f'  {program} sql {path} "{_QUERY}"', f"  {program} export {path} {factors}")
    show("", f"Open the report: {page.resolve().as_uri()}")
