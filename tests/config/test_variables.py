"""The config's variables, and the day that a run stands for."""

import os
import shutil
from datetime import UTC, date, datetime

import pytest

from mshap_spark import InputError, query, run
from mshap_spark.analyses.registry import load_config, open_lake
from mshap_spark.config import PortfolioConfig
from mshap_spark.portfolio import source as portfolio
from mshap_spark.portfolio.files.csv_files import WantedColumns
from mshap_spark.runs.history import find_record, previous_record, require_record, save_record
from tests.motor import command, read_table, succeed

CONFIG = """
name: motor
variables: {catalog: dev, strict: false, folder: }
portfolio:
  table: ${catalog}.pricing.policies
  id: ${x}
frequency: {model: f.json, exposure_as: none}
severity: {model: s.json}
output:
  path: /${folder}/${as_of}
drift:
  fail_on_alert: ${strict}
"""


@pytest.fixture
def config(tmp_path):
    (tmp_path / "config.yml").write_text(CONFIG)
    return tmp_path / "config.yml"


def test_declared_variables_are_filled_in_as_text_and_no_others(config):
    found = load_config(config, {"folder": r"a: [\1]", "strict": "true"}, date(2026, 3, 9))
    assert (found.portfolio.table, found.portfolio.id) == ("dev.pricing.policies", "${x}")
    assert (found.output.path, found.drift.fail_on_alert) == (r"/a: [\1]/2026-03-09", True)
    assert load_config(config, {"folder": 7}).drift.fail_on_alert is False


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "variables.folder: it has no value"),
        (["--var", "folder"], "takes NAME=VALUE"),
        (["--var", "folder=a", "--var", "catalogue=b"], "The closest is 'catalog'"),
        (["--var", "folder={{job.parameters.folder}}"], "not filled in"),
        (["--var", "folder=${var.folder}"], "not filled in"),
        (["--var", "folder=a", "--as-of", "09/03/2026"], "a day such as"),
        (["--var", "folder=a", "--as-of", "2206-03-09"], "in the future"),
        (["--var", "folder=a", "--skip-complete"], "needs --run-id"),
    ],
)
def test_a_bad_variable_or_day_is_refused(config, options, message):
    outcome = command("run", config, *options)
    assert outcome.status == 2
    assert message in outcome.err


def test_runs_are_in_the_order_of_their_days_whenever_they_started(motor):
    config = motor.config("days", output={"path": "days"})
    shutil.copytree(motor.output / "runs", motor.folder / "days/runs")
    lake = open_lake(load_config(config))
    records = {}
    for run_id, day in ("newest", 16), ("backfill", 9), ("corrected", 9):
        changes = {
            "run_id": run_id,
            "name": "days",
            "as_of": date(2026, 3, day),
            "started_at": datetime.now(UTC),
        }
        records[run_id] = find_record(lake, "base").model_copy(update=changes)
        save_record(lake, records[run_id])
    assert require_record(lake, "days", None, complete=True).run_id == "newest"
    assert (
        query(config, "SELECT run_id FROM latest_runs WHERE name = :book;", {"book": "days"}).first()[0]
        == "newest"
    )
    earlier = [previous_record(lake, record) for record in records.values()]
    assert [each and each.run_id for each in earlier] == ["corrected", None, "backfill"]


def test_a_backfill_of_todays_book_fails_unless_allowed_and_a_run_keeps_its_day(motor):
    config = motor.config("past", name="past")
    outcome = command("run", config, "--run-id", "past", "--as-of", "2026-03-09")
    assert (outcome.status, "gates.max_days_late" in outcome.err) == (3, True)
    config = motor.config("past", name="past", gates={"max_days_late": 99_999})
    succeed("run", config, "--run-id", "past", "--stages", "start")
    assert "input_as_of" in set(motor.table("validation_log", "past").query("not passed").check)
    assert "stands for 2026-03-09" in command("run", config, "--stages", "parts", "--as-of", "2026-03-10").err
    assert read_table(motor.output, "runs", "past").as_of.item() == date(2026, 3, 9)


def test_a_complete_run_can_be_left_alone(motor):
    before = motor.commits()
    assert run(motor.path, run_id="base", skip_complete=True).status == "complete"
    assert motor.commits() == before


def test_time_travel_reads_the_table_as_it_stood_at_the_end_of_the_day(spark, tmp_path):
    section = PortfolioConfig(path=str(tmp_path), id="id", time_travel=True)
    for version, moment in enumerate(["2026-03-09T23:59:00+00:00", "2026-03-10T00:01:00+00:00"]):
        spark.range(5).write.format("delta").mode("append").save(str(tmp_path))
        seconds = datetime.fromisoformat(moment).timestamp()  # A commit's time is its file's.
        os.utime(tmp_path / f"_delta_log/{version:020}.json", (seconds, seconds))

    def rows_on(day):
        with portfolio.reading(section):
            return portfolio.read(
                spark, section, portfolio.pin(spark, section, WantedColumns(), day)
            ).frame.count()

    assert rows_on(date(2026, 3, 10)) == 10
    assert rows_on(date(2026, 3, 9)) == 5
    with pytest.raises(InputError, match="does not go back to 2026-03-08"):
        rows_on(date(2026, 3, 8))
