"""Which stages there are, and which of them an invocation runs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mshap_spark.analyses.decomposition.stage import decomposition
from mshap_spark.analyses.drift.stage import drift
from mshap_spark.analyses.fairness.stage import fairness
from mshap_spark.analyses.fidelity.stage import fidelity
from mshap_spark.analyses.relativities.stage import relativities
from mshap_spark.analyses.surrogate.stage import surrogate
from mshap_spark.analyses.xper.stage import xper
from mshap_spark.attribution.combine import combine
from mshap_spark.attribution.parts import parts
from mshap_spark.attribution.start import start
from mshap_spark.config import Config, RelativitiesConfig
from mshap_spark.errors import InputError, closest
from mshap_spark.pipeline.publish import publish
from mshap_spark.runs import states
from mshap_spark.runs.records import Record
from mshap_spark.runs.run import Run
from mshap_spark.runs.states import Graph, Progress


class Stage(NamedTuple):
    run: Callable[[Run], str]
    needs: tuple[str, ...] = ()  # Every stage that it stands on, however far back.


_CORE = "start", "parts", "combine"
STAGES = {
    "start": Stage(start),
    "parts": Stage(parts, _CORE[:1]),
    "combine": Stage(combine, _CORE[:2]),
    "surrogate": Stage(surrogate, _CORE),  # Before the relativities, which may take its groups.
    "relativities": Stage(relativities, _CORE),
    "drift": Stage(drift, (*_CORE, "relativities")),
    "fidelity": Stage(fidelity, _CORE),
    "decomposition": Stage(decomposition, _CORE),
    "fairness": Stage(fairness, _CORE),
    "xper": Stage(xper, _CORE),
    "publish": Stage(publish, _CORE),
}
ORDER = list(STAGES)


def configured_stages(config: Config) -> list[str]:
    return [name for name in ORDER if config.asks_for(name)]


def named_stages(stages: Sequence[str] | None, config: Config) -> list[str]:
    if stages is None:
        return configured_stages(config)
    names = [name.strip() for name in (stages.split(",") if isinstance(stages, str) else stages)]
    for name in names or [""]:
        if name not in STAGES:
            raise InputError(
                f"There is no stage {name!r}.{closest(name, ORDER)} The stages are {', '.join(ORDER)}."
            )
        if not config.asks_for(name):
            key = f"{name}: {{{'protected: [COLUMN]' * (name == 'fairness')}}}"
            raise InputError(f"The stage {name} runs only when the config has its key. Add `{key}`.")
    return [name for name in ORDER if name in names]


def graph_of(config: Config) -> Graph:
    return Graph({name: _needs(name, config) for name in ORDER}, configured_stages(config))


def resumed(
    saved: Record | None, first: str, graph: Graph, note: Callable[[str], None]
) -> tuple[Record | None, Progress]:
    """Give what to go on from: an unfinished repeat if the stages follow its first, else the run itself."""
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
    return saved, states.afresh(saved.progress, draft, first, graph)


def plan(run: Run, wanted: list[str], progress: Progress) -> list[str]:
    """Give the stages to run: these, and on a complete run those that they make stale."""
    graph, published = graph_of(run.config), run.writer.published
    try:
        names = states.plan(wanted, progress, published is not None, graph)
        has_new_levels = published and "relativities" in names and _has_other_levels(published, run.config)
        if has_new_levels and progress.is_done("decomposition") and progress.began_at != "start":
            return states.plan([*names, "decomposition"], progress, True, graph)
        return names
    except InputError as error:
        which = f", in the run {run.run_id!r}" if run.earlier else ""
        raise InputError(f"{error}{which}. Add that to --stages.") from None


def _has_other_levels(published: Record, config: Config) -> bool:
    """The decomposition shares the factor tables' levels, and no other setting of theirs."""
    keys = "bands", "groups", "order", "surrogate_groups"
    had = RelativitiesConfig.model_validate(published.state.given_relativities)
    is_changed = any(getattr(had, key) != getattr(config.relativities, key) for key in keys)
    return is_changed and "relativities" in published.state.stages


def _needs(name: str, config: Config) -> tuple[str, ...]:
    needs = STAGES[name].needs
    has_levels = name in ("relativities", "drift", "decomposition")
    return (*needs, "surrogate") if has_levels and config.relativities.surrogate_groups is True else needs
