"""A run's states under seeded random sequences of stages, failed gates, errors, kills and repeats.

The oracle knows nothing of states. It stamps each result with the results that it was made from.
"""

import random
from collections import Counter
from itertools import count

import pytest

from mshap_spark import InputError
from mshap_spark.analyses.registry import load_config
from mshap_spark.pipeline.plan import all_stages, graph_of
from mshap_spark.runs import states
from mshap_spark.runs.states import Progress, StageState

SETTINGS = {
    "name": "motor",
    "portfolio": {"path": "p.parquet", "claim_count": "claims"},
    "frequency": {"model": "f.json", "exposure_as": "none"},
    "severity": {"model": "s.json"},
    "output": {"path": "out"},
    "fidelity": {},
    "xper": {},
}
GRAPH = graph_of(load_config(SETTINGS))
READS = {"start": None, "parts": "start", "combine": "parts", "drift": "relativities"}  # Else `combine`.


class Job:
    """The steps of `pipeline.run`, with dice for stages."""

    def __init__(self, seed):
        self.dice, self.stamps, self.seen = random.Random(seed), count(1), Counter()
        self.run, self.draft, self.is_published = Progress(), None, False
        # The oracle: by stage, (its stamp, the stamp of what it read), and the gates whose last word was no.
        self.results, self.published_results, self.refusals = {}, {}, set()

    def invoke(self, wanted):
        goes_on = self.draft is not None and states.continues(self.draft, wanted[0], GRAPH)
        progress = self.draft if goes_on else states.new_attempt(self.run, self.draft, wanted[0], GRAPH)
        try:
            names = states.plan(wanted, progress, self.is_published, GRAPH)
        except InputError:
            self.seen["refused"] += 1
            return
        if self.is_published and not goes_on:
            if self.draft and list(all_stages()).index(names[0]) > list(all_stages()).index(
                self.draft.began_at
            ):
                self.refusals = set()  # They were of results that this attempt does not touch or use.
            self.results = dict(self.published_results)
        for name in names:
            progress = self._save(progress.begun(name, GRAPH))
            self.results.pop(name, None)  # A kill may leave half of its rows.
            fate = self.dice.choices(["passes", "gate", "kill"], [12, 2 * (name != "publish"), 1])[0]
            self.seen[fate] += 1
            if fate == "gate":
                self.refusals.add(name)
                self._save(progress.failed([name]))
            if fate != "passes":
                return
            self.refusals.discard(name)
            read = READS.get(name, "combine")
            self.results[name] = next(self.stamps), read and self.results[read][0]
            progress = self._save(progress.passed(name))
        if names[-1] == "publish":
            self._publish(progress)

    def _save(self, progress):
        self.run, self.draft = (self.run, progress) if self.is_published else (progress, None)
        return progress

    def _publish(self, progress):
        assert not self.refusals
        fresh = {name for name in self.results if self._is_fresh(name)}
        assert set(progress.stages) == fresh >= {"start", "parts", "combine"}
        assert set(progress.stages.values()) == {StageState.DONE}
        self.seen["republished" if self.is_published else "published"] += 1
        self.run, self.draft, self.is_published = progress, None, True
        self.published_results = {name: self.results[name] for name in fresh}

    def _is_fresh(self, name):
        read = READS.get(name, "combine")
        return read is None or (
            self.results.get(read, [0])[0] == self.results[name][1] and self._is_fresh(read)
        )


def test_no_sequence_publishes_a_failed_gate_or_a_stale_result_and_a_whole_run_mends_any():
    seen = Counter()
    for seed in range(400):
        job = Job(seed)
        for _ in range(40):
            first = job.dice.randrange(len(GRAPH.configured))
            share = job.dice.choice([0, 0.5, 1])
            rest = [name for name in GRAPH.configured[first + 1 :] if job.dice.random() < share]
            job.invoke([GRAPH.configured[first], *rest])
        progress = states.new_attempt(job.run, job.draft, "start", GRAPH)
        assert states.plan(GRAPH.configured, progress, job.is_published, GRAPH) == GRAPH.configured
        seen += job.seen
    assert min(seen[each] for each in ("refused", "gate", "kill", "published", "republished")) > 250


def after(*steps, graph=GRAPH):
    progress = Progress()
    for step in ["start", "parts", "combine", "relativities", *steps]:
        name = step.removesuffix(" fails")
        progress = progress.begun(name, graph)
        progress = progress.passed(name) if name == step else progress.failed([name])
    return progress


def test_a_second_gate_that_fails_and_then_passes_does_not_clear_the_first():
    progress = after("drift fails", "fidelity fails", "fidelity")
    with pytest.raises(InputError, match="publish needs drift first, since the gate of drift failed"):
        states.plan(["publish"], progress, False, GRAPH)
    assert states.plan(["drift", "publish"], progress, False, GRAPH) == ["drift", "publish"]


def test_starting_again_does_not_clear_a_gate():
    progress = states.new_attempt(after("drift fails"), None, "start", GRAPH)
    with pytest.raises(InputError, match="needs relativities and drift first"):
        states.plan(["start", "parts", "combine", "publish"], progress, False, GRAPH)


def test_an_optional_stage_that_leaves_the_config_takes_its_gate_with_it():
    without = graph_of(load_config({key: SETTINGS[key] for key in SETTINGS if key != "fidelity"}))
    published = after("fidelity fails").begun("publish", without).passed("publish")
    assert list(published.stages) == ["start", "parts", "combine", "relativities", "publish"]
