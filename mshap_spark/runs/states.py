"""A run's states, and the steps between them. Nothing here reads or writes.

    pending ── passes ──▶ done ── it, or one that it needs, begins again ──▶ stale ── passes ──▶ done
    pending or stale ── its gate fails ──▶ failed ── passes ──▶ done

A stage that is killed, or that stops on an error, stays pending, stale or failed. No reader sees a run
until `publish` passes, and `publish` cannot begin while any stage is failed. A repeat of a published run is a
draft, and readers see the published run until that draft replaces it.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from mshap_spark.errors import InputError

FIRST, LAST = "start", "publish"


class StageState(StrEnum):
    PENDING = "pending"
    DONE = "done"
    FAILED = "failed"
    STALE = "stale"


@dataclass(frozen=True)
class Graph:
    needs: Mapping[str, Sequence[str]]  # For every stage, in running order: all it needs, directly or not.
    configured: Sequence[str]

    def outdates(self, repeated: str, stage: str) -> bool:
        """Say whether repeating one stage makes the other's results stale."""
        return stage in (repeated, LAST) or repeated in self.needs[stage]

    def is_before(self, stage: str, other: str) -> bool:
        order = list(self.needs)
        return order.index(stage) < order.index(other)


@dataclass(frozen=True)
class Progress:
    """How far a run has come, or a repeat of one."""

    stages: Mapping[str, StageState] = field(default_factory=dict)  # Any other is pending.
    began_at: str | None = None  # The first stage of a draft.

    def having(self, state: StageState) -> list[str]:
        return [name for name, its_state in self.stages.items() if its_state is state]

    def is_done(self, stage: str) -> bool:
        return self.stages.get(stage) is StageState.DONE

    def begun(self, stage: str, graph: Graph) -> "Progress":
        """Return the progress once a stage has begun. Raises InputError if it may not begin yet."""
        failed = self.having(StageState.FAILED) if stage == LAST else []
        gates = [name for name in failed if name in graph.configured]
        needs = {*graph.needs[stage], *gates, *(need for gate in gates for need in graph.needs[gate])}
        if lacking := [name for name in graph.needs if name in needs and not self.is_done(name)]:
            because = f", since the gate of {_in_words(gates)} failed" if gates else ""
            raise InputError(f"The stage {stage} needs {_in_words(lacking)} first{because}")
        outdated = [name for name in self.having(StageState.DONE) if graph.outdates(stage, name)]
        # A stage can still be failed at `publish` only if it is optional and its key has left the config.
        return Progress(self._with([*outdated, *failed], StageState.STALE), self.began_at or stage)

    def passed(self, stage: str) -> "Progress":
        if stage == LAST:  # `publish` has cleared the rows of every stale stage, and the draft is over.
            return Progress(dict.fromkeys([*self.having(StageState.DONE), LAST], StageState.DONE))
        return Progress(self._with([stage], StageState.DONE), self.began_at)

    def failed(self, stages: Iterable[str]) -> "Progress":
        """Record that these stages' gates have failed."""
        return Progress(self._with(stages, StageState.FAILED), self.began_at)

    def _with(self, names: Iterable[str], state: StageState) -> dict[str, StageState]:
        changed = dict.fromkeys(names, state)
        return {name: old for name, old in self.stages.items() if name not in changed} | changed


def continues(draft: Progress, first: str, graph: Graph) -> bool:
    """Say whether the stages from `first` on continue an unfinished repeat, rather than begin a new one."""
    return (
        draft.began_at is not None
        and graph.is_before(draft.began_at, first)
        and draft.is_done(draft.began_at)
    )


def new_attempt(run: Progress, abandoned: Progress | None, first: str, graph: Graph) -> Progress:
    """Return the progress that a new attempt starts from.

    If the attempt redoes an abandoned repeat, it must also pass the gates which that repeat failed.
    """
    is_redone = abandoned and abandoned.began_at and not graph.is_before(abandoned.began_at, first)
    run = run.failed(abandoned.having(StageState.FAILED)) if abandoned and is_redone else run
    return Progress().failed(run.having(StageState.FAILED)) if first == FIRST else run


def plan(wanted: Sequence[str], progress: Progress, is_repeat: bool, graph: Graph) -> list[str]:
    """Return the stages to run. Raises InputError if one of them needs a stage that is not done.

    A repeat also reruns the stages that it outdates, so that the run ends complete. A repeat from `start`
    does not, since it may be a scheduler's, with a task for each stage.
    """
    if is_repeat and FIRST not in (wanted[0], progress.began_at):
        rerun = [
            name
            for name in progress.stages
            if not progress.is_done(name) or any(graph.outdates(each, name) for each in wanted)
        ]
        wanted = [name for name in graph.configured if name in (*wanted, *rerun)]
    for name in wanted:
        progress = progress.begun(name, graph).passed(name)
    return list(wanted)


def _in_words(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
