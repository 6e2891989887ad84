"""The jobs' and the DAG's tasks follow from the config."""

import ast
import json

import pytest
import yaml

from jobs.tasks import job_files, target_configs
from mshap_spark.analyses.registry import ANALYSES
from tests import bundle
from tests.motor import command, succeed

OPTIONAL = {each.name: yaml.safe_load(each.example) for each in ANALYSES if each.is_optional}


@pytest.fixture
def everything(tmp_path):
    config = yaml.safe_load(target_configs()["prod"].read_text()) | OPTIONAL
    (tmp_path / "all.yml").write_text(yaml.safe_dump(config | {"relativities": {"surrogate_groups": True}}))
    return tmp_path / "all.yml"


def jobs_for(config, **options):
    for path, text in job_files({"prod": config}, **options).items():
        yield bundle.checked(bundle.resources(path, "prod", text, notify="a@example.com")["jobs"]["weekly"])


def test_the_committed_jobs_are_what_their_configs_give():
    texts = job_files(target_configs())
    assert len(texts) == 2
    assert texts == {path: path.read_text("utf-8") for path in texts}, "Run: python -m jobs.tasks"


def test_every_analysis_has_a_task_that_waits_only_for_what_it_needs(everything):
    expected = {"start": [], "parts": ["start"], "combine": ["parts"]} | {
        name: ["combine"] for name in OPTIONAL
    }
    expected |= {"relativities": ["surrogate"], "decomposition": ["surrogate"], "drift": ["relativities"]}
    expected["finish"] = ["performance", "drift", "renewal", "fidelity", "decomposition", "fairness", "xper"]
    assert json.loads(succeed("tasks", everything).out) == expected
    for job in jobs_for(everything):
        assert {task.task_key: [each.task_key for each in task.depends_on] for task in job.tasks} == expected


def test_the_dag_knows_every_stage_and_waits_for_all_that_one_could_need(everything):
    source = ast.parse((bundle.ROOT / "jobs/airflow_dag.py").read_text())
    [stages] = (ast.literal_eval(n.value) for n in source.body if ast.unparse(n).startswith("STAGES ="))
    needed = json.loads(succeed("tasks", everything).out)
    assert {*stages, "finish"} == set(needed)
    assert all(set(needed[name]) <= set(own) for name, own in stages.items())


def test_the_job_can_be_one_task_that_starts_when_the_table_changes(everything):
    for job in jobs_for(everything, is_single=True, on_change=True):
        assert [(task.task_key, task.depends_on) for task in job.tasks] == [("finish", [])]
        assert job.trigger.table_update.table_names == ["prod.pricing.policies"]


@pytest.mark.parametrize(
    ("options", "said"),
    [(["--stages=finish"], "needs --run-id"), (["--stages=parts,finish", "--run-id=1"], "name no other")],
)
def test_finish_stands_alone_and_needs_a_run_id(everything, options, said):
    outcome = command("run", everything, *options)
    assert (outcome.status, said in outcome.err) == (2, True)
