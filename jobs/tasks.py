"""Write the Databricks job's tasks, from each target's config: python -m jobs.tasks

Every stage that a config asks for gets a task, which waits only for the stages that it needs.
"""

import argparse
import json
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path

import yaml

from mshap_spark.analyses.registry import load_config
from mshap_spark.errors import InputError
from mshap_spark.pipeline.plan import FINISH, task_graph

ROOT = Path(__file__).parents[1]
_MARK = "# python -m jobs.tasks writes what follows, from each target's config.\n"
_BUNDLE_VARIABLES = "catalog", "schema"


def job_files(
    configs: Mapping[str, Path], is_single: bool = False, on_change: bool = False
) -> dict[Path, str]:
    """Return the text of each variant of the job. `configs` has each target's."""
    lines = ["targets:"]
    for target, config in configs.items():
        lines += [f"  {target}:", "    resources:", "      jobs:", "        weekly:"]
        lines += [
            f"          {line}"
            for line in (_start(config, on_change), *([] if is_single else _tasks(config)))
        ]
    written = _MARK + "".join(f"{line}\n" for line in lines)
    files = sorted((ROOT / "jobs").glob("weekly.*.yml"))
    return {path: path.read_text("utf-8").partition(_MARK)[0] + written for path in files}


def _tasks(config: Path) -> Iterator[str]:
    """The bundle merges a target's task with the job's own of the same key."""
    yield "tasks:"
    for name, earlier in task_graph(load_config(config)).items():
        keys = ", ".join(f"{{task_key: {each}}}" for each in earlier)
        shared, waits = "" if name == FINISH else "<<: *task, ", f", depends_on: [{keys}]" if keys else ""
        yield f"  - {{{shared}task_key: {name}{waits}}}"


def _start(config: Path, on_change: bool) -> str:
    if not on_change:
        cron = 'quartz_cron_expression: "${var.cron}", timezone_id: UTC'
        return f'schedule: {{{cron}, pause_status: "${{var.pause}}"}}'
    table = yaml.safe_load(config.read_bytes())["portfolio"].get("table")
    if table is None:
        raise InputError(f"--on-change needs portfolio.table, and {config} names a path.")
    for name in _BUNDLE_VARIABLES:
        table = table.replace(f"${{{name}}}", f"${{var.{name}}}")
    # A load is often several commits, so wait until the table has been quiet for a while.
    update = {"table_names": [table], "wait_after_last_change_seconds": 600}
    return f"trigger: {json.dumps({'table_update': update, 'pause_status': '${var.pause}'})}"


def target_configs() -> dict[str, Path]:
    targets = yaml.safe_load((ROOT / "databricks.yml").read_bytes())["targets"]
    return {target: ROOT / "conf" / f"{target}.yml" for target in targets}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("config", nargs="?", type=Path, help="use this config for every target")
    parser.add_argument("--single", action="store_true", help="run every stage in one task, which costs less")
    parser.add_argument("--on-change", action="store_true", help="start when the portfolio's table changes")
    given = parser.parse_args()
    configs = {target: given.config or own for target, own in target_configs().items()}
    try:
        for path, text in job_files(configs, given.single, given.on_change).items():
            path.write_text(text, "utf-8")
    except InputError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
