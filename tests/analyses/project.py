"""A folder with a book and its models, and the output of the runs made on them."""

import copy
import itertools
import shutil

import yaml

from tests.motor import command, read_table, succeed

CORE = "start,parts,combine"

_CONFIG_NUMBERS = itertools.count()


class Project:
    """Tests share one and only read it. A test that changes a run takes a `copy` first."""

    def __init__(self, folder, registry, **settings):
        self.folder, self.registry, self.output = folder, registry, folder / "out"
        self._settings = {"mlflow": {"tracking_uri": registry.uri}, "report": {"log": False}, **settings}

    def settings(self, **sections):
        return self._settings | {"output": {"path": str(self.output)}} | sections

    def config(self, **sections):
        """Write a config in which these sections replace the project's own."""
        path = self.folder / f"config {next(_CONFIG_NUMBERS)}.yml"
        path.write_text(yaml.safe_dump(self.settings(**sections)))
        return path

    def run(self, run_id, stages, **sections):
        return succeed("run", self.config(**sections), "--run-id", run_id, "--stages", stages)

    def attempt(self, run_id, stages, **sections):
        """Like `run`, but it may fail."""
        return command("run", self.config(**sections), "--run-id", run_id, "--stages", stages)

    def table(self, name, run_id="whole"):
        return read_table(self.output, name, run_id)

    def copy(self, folder):
        """Return the project with its own output. The inputs stay put, since a run pins their paths."""
        other = copy.copy(self)
        other.output = shutil.copytree(self.output, folder / "out")
        return other
