"""Which stages there are, and which of them one command runs."""

from collections.abc import Sequence

from mshap_spark.analyses.registry import in_running_order
from mshap_spark.attribution import combine, parts, start
from mshap_spark.config import Config
from mshap_spark.display.terminal import note
from mshap_spark.errors import InputError, closest
from mshap_spark.pipeline import publish
from mshap_spark.runs import states
from mshap_spark.runs.records import Record
from mshap_spark.runs.run import Run
from mshap_spark.runs.stage import Stage
from mshap_spark.runs.states import Graph, Progress

_CORE = {"start": start.STAGE, "parts": parts.STAGE, "combine": combine.STAGE}  # Each needs those before it.
FINISH = "finish"  # In place of some stages' names: every configured stage that the run has not done.


def all_stages() -> dict[str, Stage]:
    """Return every stage by name, in running order."""
    return _CORE | {each.name: each.stage for each in in_running_order()} | {"publish": publish.STAGE}


def configured_stages(config: Config) -> list[str]:
    return list(filter(config.asks_for, all_stages()))


def named_stages(stages: Sequence[str] | None, config: Config) -> list[str]:
    """Check the names given to --stages, and return them in running order."""
    if stages is None:
        return configured_stages(config)
    order = list(all_stages())
    names = [name.strip() for name in (stages.split(",") if isinstance(stages, str) else stages)]
    for name in names or [""]:
        if name == FINISH:
            raise InputError(f"{FINISH} stands for every stage that is left, so name no other with it.")
        if name not in order:
            raise InputError(
                f"There is no stage {name!r}.{closest(name, order)} The stages are {', '.join(order)}."
            )
        if not config.asks_for(name):
            example = next(each.example for each in in_running_order() if each.name == name)
            raise InputError(
                f"The stage {name} runs only when the config has its key. Add `{name}: {example}`."
            )
    return [name for name in order if name in names]


def task_graph(config: Config) -> dict[str, list[str]]:
    """Return a task for each configured stage, with those that it directly waits for.

    Tasks that do not wait for each other may run side by side. `finish` stands in for `publish`.
    """
    names, graph = configured_stages(config)[:-1], graph_of(config)
    needs = {name: set(graph.needs[name]) for name in names} | {FINISH: set(names)}
    return {
        name: [each for each in names if each in own and not any(each in needs[other] for other in own)]
        for name, own in needs.items()
    }


def unfinished_stages(saved: Record | None, config: Config) -> list[str]:
    """Return what `finish` stands for."""
    return [name for name in configured_stages(config) if not (saved and saved.progress.is_done(name))]


def graph_of(config: Config) -> Graph:
    """Return what each stage needs under this config."""
    core = list(_CORE)
    needs = {name: core[:j] for j, name in enumerate(core)}
    for analysis in in_running_order():
        needs[analysis.name] = core + [
            each for name in analysis.needs(config) for each in (name, *needs[name])
        ]
    return Graph(needs | {"publish": core}, configured_stages(config))


def resume_from(saved: Record | None, first: str, graph: Graph) -> tuple[Record | None, Progress]:
    """Return the record and the progress to go on from.

    An unfinished repeat is resumed if `first` comes after its first stage. Otherwise the saved run is used.
    """
    if saved is None:
        return None, Progress()
    draft = saved.state.draft.progress if saved.state.draft else None
    if draft and saved.live_draft and states.continues(draft, first, graph):
        note(f"Going on with the repeat of {saved.run_id} that began at {draft.began_at}.")
        return saved.live_draft, draft
    if draft and draft.began_at and graph.is_before(draft.began_at, first):
        note(
            f"A repeat of {saved.run_id} from {draft.began_at} never finished. "
            "These stages use the run as published."
        )
    if saved.pruned_at and first != "start":
        raise InputError(
            f"The run {saved.run_id!r} was pruned, so no stage of it can be repeated. Run it from the start."
        )
    return saved, states.new_attempt(saved.progress, draft, first, graph)


def plan(run: Run, wanted: list[str], progress: Progress) -> list[str]:
    """Return the stages to run. On a published run, also redo those that would be left out of date."""
    graph, published = graph_of(run.config), run.writer.published
    try:
        names = states.plan(wanted, progress, published is not None, graph)
        if published is None or progress.began_at == "start":
            return names
        outdated = [
            name
            for name, stage in run.stages.items()
            if progress.is_done(name) and stage.is_outdated(published, run.config, names)
        ]
        return states.plan([*names, *outdated], progress, True, graph) if outdated else names
    except InputError as error:
        which = f", in the run {run.run_id!r}" if run.earlier else ""
        raise InputError(f"{error}{which}. Add that to --stages.") from None
