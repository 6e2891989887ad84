"""The reference pages name every key and column that the code has."""

import re
from pathlib import Path

from pydantic import BaseModel

from mshap_spark.config import Config, load_config
from mshap_spark.lake.records import Record
from mshap_spark.lake.schemas import RUNS, TABLES

ROOT = Path(__file__).parents[1]


def test_the_tables_page_lists_each_tables_columns():
    page = (ROOT / "docs/tables.md").read_text()
    for table in TABLES:
        row = next(line for line in page.splitlines() if line.startswith(f"| `{table.name}` |"))
        assert ["run_id", *re.findall(r"`(\w+)`", row)[1:]] == table.columns
    assert set(Record.model_fields) == set(RUNS.columns)


def test_the_config_page_has_every_key_and_an_example_that_loads(tmp_path):
    page = (ROOT / "docs/config.md").read_text()
    for section, field in Config.model_fields.items():
        inner = field.annotation.model_fields if issubclass(field.annotation, BaseModel) else {section: field}
        for key, about in inner.items():
            assert re.search(rf"`(\w+\.)?{about.alias or key}`", page), f"{section}.{key}"
    (tmp_path / "config.yml").write_text(page.split("```yaml\n")[1].split("```")[0])
    assert load_config(tmp_path / "config.yml").name == "motor"
