"""The bundle as Databricks would see it: its files merged, and its references filled in."""

import re
from graphlib import TopologicalSorter
from pathlib import Path

import yaml
from databricks.bundles.jobs import Job

ROOT = Path(__file__).parents[1]
BUNDLE = yaml.safe_load((ROOT / "databricks.yml").read_text())
_QUARTZ = r"\d+ \d+ \d+ (\? \* (MON|TUE|WED|THU|FRI|SAT|SUN)|(\*|\d+) \* \?)"


def resources(file, target, text=None, **variables):
    """Merge in the target's settings, and fill in each ${…}. One that names nothing is a KeyError."""
    defaults = {name: each["default"] for name, each in BUNDLE["variables"].items() if "default" in each}
    given = defaults | BUNDLE["targets"][target]["variables"] | variables
    assert set(given) <= set(BUNDLE["variables"])
    known = {f"var.{name}": value for name, value in given.items()} | {
        "bundle.target": target,
        "workspace.file_path": str(ROOT),
        "workspace.current_user.userName": "pricing@example.com",
        "workspace.current_user.short_name": "pricing",
    }

    def fill(value):
        if isinstance(value, dict):
            return {key: fill(inner) for key, inner in value.items()}
        if isinstance(value, list):
            return list(map(fill, value))
        if isinstance(value, str) and (whole := re.fullmatch(r"\$\{([^}]*)\}", value)):
            return fill(known[whole[1]])
        return (
            re.sub(r"\$\{([^}]*)\}", lambda m: str(fill(known[m[1]])), value)
            if isinstance(value, str)
            else value
        )

    written = yaml.safe_load(text or (ROOT / file).read_text())
    return fill(
        _merged(written["resources"], written.get("targets", {}).get(target, {}).get("resources", {}))
    )


def _merged(base, override):
    """As a bundle does: maps by key, and tasks by their task_key."""
    if isinstance(base, dict):
        return base | {key: _merged(base.get(key), each) for key, each in override.items()}
    if isinstance(base, list):
        return list(
            _merged(*({task["task_key"]: task for task in each} for each in (base, override))).values()
        )
    return override


def checked(settings):
    """Parse a job with Databricks' own library, then look for what that lets through."""
    job = Job.from_dict(settings)
    keys = [task.task_key for task in job.tasks]
    assert len(set(keys)) == len(keys)
    assert (job.schedule is None) != (job.trigger is None)
    assert job.trigger or re.fullmatch(_QUARTZ, job.schedule.quartz_cron_expression)
    compute = [(each.environment_key, None) for each in job.environments]
    compute += [(None, each.job_cluster_key) for each in job.job_clusters]
    for task in job.tasks:
        assert {each.task_key for each in task.depends_on} <= set(keys)
        assert (task.environment_key, task.job_cluster_key) in compute
        assert not task.python_wheel_task.named_parameters  # Those get every job parameter pushed to them.
        assert not any("{{" in each or "}}" in each for each in arguments(job, task, "1"))
    return job


def in_order(job):
    tasks = {task.task_key: task for task in job.tasks}
    graph = {key: [each.task_key for each in task.depends_on] for key, task in tasks.items()}
    return [tasks[key] for key in TopologicalSorter(graph).static_order()]


def arguments(job, task, job_run_id, **given):
    """Fill in each {{…}}. As on Databricks, one that names nothing stays as it is."""

    def fill(text, known):
        return re.sub(r"\{\{([\w.]+)\}\}", lambda found: known.get(found[1], found[0]), text)

    known = {"job.run_id": job_run_id, "task.name": task.task_key}
    known |= {
        f"job.parameters.{each.name}": given.get(each.name, fill(each.default, known))
        for each in job.parameters
    }
    return [fill(each, known) for each in task.python_wheel_task.parameters]
