"""A model's clocks: where its durations matter, and the clocks that it inherits from its data."""

from collections.abc import Iterable, Mapping

from msestimate.core.arrays import Flags
from msestimate.core.clocks import Clock
from msestimate.core.errors import ModelError
from msestimate.core.state_graph import Graph, closure
from msestimate.core.state_names import key_of


def timed_states(clock: Clock, graph: Graph, uses: Flags) -> Flags:
    """By state, whether a duration's reading there can matter. `uses` marks the transitions that read it."""
    carried_on = closure(graph.matrix(1.0 * ~clock.restarts_on(graph)) > 0)
    return carried_on[:, graph.origin[uses]].any(axis=1) & clock.runs_in(graph)


def check_runs(clock: Clock, graph: Graph, uses: Flags) -> None:
    for name, origin, used in zip(graph.transitions, graph.origin, uses, strict=True):
        if used and not clock.runs_in(graph)[origin]:
            raise ModelError(
                f"{name!r} uses {clock.name!r}, but that clock does not run in {graph.states[origin]!r}. "
                "Add the state to its list in `clocks`, or take the clock out of that formula."
            )


def inherited(own: Mapping[str, Clock], declared: Iterable[Clock], graph: Graph) -> dict[str, Clock]:
    """A model's own clocks, and then those that its sources declare."""
    clocks, spelt = dict(own), {key_of(state): state for state in graph.states}
    for given in declared:
        clock = given
        if not isinstance(given.kind, str):
            names = (name if name in graph.states else spelt.get(key_of(name)) for name in given.kind)
            clock = Clock(given.name, tuple(filter(None, names)))
        if clock.kind and not _agree(clocks.setdefault(clock.name, clock), clock, graph):
            raise ModelError(
                f"The data measure the clock {clock.name!r} as {given.plain()!r}, but the model or another "
                f"source has it as {clocks[clock.name].plain()!r}. Declare it in one way."
            )
    return clocks


def _agree(model: Clock, source: Clock, graph: Graph) -> bool:
    """Whether the source's clock has the same reading as the model's, wherever that one runs."""
    runs = model.runs_in(graph) & graph.live
    same_restarts = (model.restarts_on(graph) == source.restarts_on(graph))[runs[graph.destination]].all()
    return bool(
        model.is_duration == source.is_duration and same_restarts and source.runs_in(graph)[runs].all()
    )
