"""The manual against the code: commands, keys, columns, checks, links, and the README's commands."""

import inspect
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import mshap_spark
from mshap_spark.analyses.registry import all_tables, config_model, load_config
from mshap_spark.cli.commands import app
from mshap_spark.demo.book import make_book
from mshap_spark.demo.project import train_frequency, train_severity
from mshap_spark.pipeline.plan import all_stages
from mshap_spark.report.plots import Plots
from mshap_spark.runs.records import Record
from mshap_spark.storage.tables import RUNS
from tests import xgb
from tests.surface import keys_under

ROOT = Path(__file__).parents[1]
PAGES = {path.stem: path.read_text("utf-8") for path in sorted(ROOT.glob("docs/*.md"))}
README = (ROOT / "README.md").read_text("utf-8")


def rows_under(head, page):
    """Give the cells of each table whose heading starts so."""
    tables = re.findall(rf"^\| {head} \|.*\n\|[-|]+\n((?:\|.*\n)+)", page, re.MULTILINE)
    return [line.strip("| ").split(" | ") for table in tables for line in table.splitlines()]


def names_in(text):
    return re.findall(r"`([^`]+)`", text)


def test_the_tables_page_lists_each_table_with_its_columns():
    listed = {
        names_in(row[0])[0]: ["run_id", *names_in(row[2])] for row in rows_under("Table", PAGES["tables"])
    }
    assert listed == {table.name: table.columns for table in all_tables()}
    assert set(Record.model_fields) == set(RUNS.columns)


def test_the_tables_page_lists_each_check():
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("mshap_spark/**/*.py"))
    listed = {name for row in rows_under("Check", PAGES["tables"]) for name in names_in(row[0])}
    assert listed == {"expect_…", *re.findall(r'(?:Check|_warning|_warn)\(\s*"(\w+)"', source)}


def test_the_pages_have_every_key_with_its_default_and_no_other():
    fields, manual = (
        {".".join(path): field for path, field in keys_under(config_model())},
        "".join(PAGES.values()),
    )
    for key in fields:
        assert re.search(rf"`([\w.]+\.)?{key.rpartition('.')[2]}[.`]", manual), key
    for page, text in PAGES.items():
        for keys, default, *_ in rows_under(r"Key \| Default", text):
            found = [
                next((fields[k] for k in (key, f"{page}.{key}", f"frequency.{key}") if k in fields), key)
                for key in names_in(keys)
            ]
            assert not [key for key in found if isinstance(key, str)]
            shown = [each.strip("`").replace(",", "") for each in default.split(", ")]
            for field, typed in zip(found, shown, strict=False):
                if isinstance(field.default, str | int | float):
                    assert typed == str(field.default).lower(), keys


def test_the_pages_examples_load(tmp_path):
    whole = re.search(r"```yaml\n(.*?)```", PAGES["config"], re.DOTALL)[1]
    with_claims = whole.replace("  exposure: Exposure\n", "  exposure: Exposure\n  claim_count: ClaimNb\n")
    for page in PAGES.keys() - {"deploying"}:
        for section in re.findall(r"```yaml\n(.*?)```", PAGES[page], re.DOTALL):
            book = (
                re.sub(r"frequency:.*(?=output:)", "", whole, flags=re.DOTALL)
                if page == "coverages"
                or (section != whole and section.startswith(("frequency:", "premium:")))
                else with_claims
            )
            (tmp_path / "config.yml").write_text(book + section.removeprefix(whole))
            assert load_config(tmp_path / "config.yml").name == "motor"


def test_the_pages_have_every_command_flag_stage_and_python_name():
    usages = [names_in(row[0])[0] for row in rows_under("Command", PAGES["config"])]
    listed = {usage.split()[1]: set(re.findall(r"--[\w-]+", usage)) for usage in usages}
    commands = typer.main.get_command(app).commands
    assert listed == {
        name: {flag for each in command.params for flag in each.opts if flag[:2] == "--"} - {"--var"}
        for name, command in commands.items()
    }
    assert [names_in(row[0])[0] for row in rows_under("Stage", PAGES["operations"])] == list(all_stages())
    imported = re.findall(r"from mshap_spark import (.*)", PAGES["python"])
    assert sorted(", ".join(imported).split(", ")) == sorted(mshap_spark.__all__)
    plots = {names_in(row[0])[0].partition("(")[0] for row in rows_under("Method", PAGES["report"])}
    assert plots == {name for name, _ in inspect.getmembers(Plots) if name[0] != "_"}


def test_every_link_leads_somewhere_and_the_readme_to_every_page():
    for path in ROOT / "README.md", *ROOT.glob("docs/*.md"):
        for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", path.read_text("utf-8")):
            target = path.parent / file if file else path
            assert target.exists(), (path, file)
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], (
                path,
                anchor,
            )
    assert {row[0].rpartition("/")[2].removesuffix(".md)") for row in rows_under("Page", README)} == set(
        PAGES
    )


@pytest.mark.slow
@pytest.mark.skipif(not xgb.STORES_LEVELS, reason="init would ask for the levels")
@pytest.mark.processes
def test_the_readmes_commands_run_as_written(tmp_path):
    """Each line goes to a shell, with this environment as its .venv. CI runs the two `make` targets whole."""
    book = make_book(5_000)
    book.to_parquet(tmp_path / "policies.parquet")
    train_frequency(book).save_model(tmp_path / "frequency.json")
    train_severity(book).save_model(tmp_path / "severity.json")
    (tmp_path / ".venv").symlink_to(sys.prefix)
    lines = "".join(re.findall(r"```sh\n(.*?)```", README, re.DOTALL)).splitlines()
    targets = [shlex.split(line, comments=True) for line in lines if line.startswith("make")]
    plans = [
        subprocess.check_output([*each, "--dry-run", "--silent"], cwd=ROOT, text=True) for each in targets
    ]
    assert all(" ".join(each) in (ROOT / ".ci/run").read_text() for each in targets)
    script = "\n".join([plans[0].splitlines()[-1], *(line for line in lines if not line.startswith("make"))])
    environment = {
        key: value for key, value in os.environ.items() if key not in ("MAKEFLAGS", "SPARK_REMOTE")
    }
    reply = subprocess.run(
        ["bash", "-ec", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert reply.returncode == 0, reply.stderr
    assert f"Open the report: {(tmp_path / 'mshap-demo/report.html').as_uri()}\nPolicy 17" in reply.stdout
    assert {"report.html", "factors.xlsx"} <= {path.name for path in tmp_path.iterdir()}
    assert not re.search("warn|traceback", reply.stderr, re.IGNORECASE), reply.stderr
