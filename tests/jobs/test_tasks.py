"""The jobs' and the DAG's tasks follow from the list of analyses."""

import yaml

from jobs.tasks import stages_for, with_tasks


def test_the_files_have_the_default_stages():
    texts = with_tasks(stages_for())
    assert len(texts) == 3
    assert texts == {path: path.read_text("utf-8") for path in texts}


def test_each_file_takes_other_stages_in_order():
    for path, text in with_tasks(["start", "parts", "xper"]).items():
        if path.suffix == ".py":
            assert '\nSTAGES = ["start", "parts", "xper"]\n' in text
        else:
            tasks = yaml.safe_load(text)["resources"]["jobs"]["weekly"]["tasks"]
            assert [task["task_key"] for task in tasks] == ["start", "parts", "xper"]
            assert tasks[-1]["depends_on"] == [{"task_key": "parts"}]
