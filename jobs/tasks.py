"""Write the task lists of both Databricks jobs and the DAG: python -m jobs.tasks [CONFIG]

Each stage that the config asks for gets a task. With no config, the stages are the default ones.
"""

import re
import sys
from itertools import pairwise
from pathlib import Path

from mshap_spark.analyses.registry import ANALYSES, load_config
from mshap_spark.pipeline.plan import all_stages, configured_stages

FOLDER = Path(__file__).parent


def stages_for(config: str | Path | None = None) -> list[str]:
    if config:
        return configured_stages(load_config(config))
    optional = {analysis.name for analysis in ANALYSES if analysis.is_optional}
    return [name for name in all_stages() if name not in optional]


def with_tasks(stages: list[str]) -> dict[Path, str]:
    """Return the text of each file, with these stages as its tasks."""
    tasks = "".join(
        f"        - {{<<: *stage, task_key: {name}, depends_on: [{{task_key: {before}}}]}}\n"
        for before, name in pairwise(stages)
    )
    names = ", ".join(f'"{name}"' for name in stages)
    changes = dict.fromkeys(FOLDER.glob("weekly.*.yml"), (r"(?: +- \{<<: \*stage, .*\n)+", tasks))
    changes[FOLDER / "airflow_dag.py"] = r"(?m)^STAGES = \[[^]]*\]", f"STAGES = [{names}]"
    return {path: re.sub(old, new, path.read_text("utf-8")) for path, (old, new) in changes.items()}


if __name__ == "__main__":
    for path, text in with_tasks(stages_for(*sys.argv[1:2])).items():
        path.write_text(text, "utf-8")
