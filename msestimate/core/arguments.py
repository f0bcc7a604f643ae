"""Check what a user passes to a life or a contract."""

import math
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from msestimate.core.arrays import Flags, Floats
from msestimate.core.errors import ModelError, choices
from msestimate.core.result_axes import spelt
from msestimate.core.state_graph import Graph
from msestimate.core.state_names import name_of

ALIVE = "alive"
_THROUGH = ".."
PUBLISHED_ROUNDING = 1e-3  # by which probabilities copied from a table may miss a total of 1


def is_number(value: object) -> bool:
    """Whether a value is a real number. True, False and NaN are not."""
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)


def finite_number(value: object, what: str) -> float:
    if not isinstance(value, Real | np.bool_) or not np.isfinite(float(value)):
        raise ModelError(f"{what} must be one finite number, not {value!r}.")
    return float(value)


def numbers(given: Any, rule: str) -> Floats:
    """One number, or a list of different numbers, as an array with no axis or one."""
    array = np.asarray(given, dtype=object)
    if array.ndim > 1 or not array.size or not all(map(is_number, array.ravel())):
        raise ModelError(f"{rule}, given as a number or a list of numbers, not {given!r}.")
    values = array.astype(float)
    if len(np.unique(values)) < values.size:
        raise ModelError(f"{rule}, each given once. Remove the repeats from {given!r}.")
    return values


def end_of(horizon: Any) -> float:
    """The years up to a horizon, which are infinite if there is none."""
    if horizon is not None and not (is_number(horizon) and horizon >= 0):
        raise ModelError(f"A horizon is a number of years, 0 or more, not {horizon!r}.")
    return math.inf if horizon is None else float(horizon)


def times_of(given: Any) -> Floats:
    """Years since the start, as an array with no axis or one."""
    times = numbers(given, "Times are years since the start")
    if not np.all((times >= 0) & np.isfinite(times)):
        raise ModelError(f"Times are years since the start, finite and not negative, not {given!r}.")
    return times


def levels_of(given: Any) -> Floats:
    """Probabilities, as an array with no axis or one."""
    levels = numbers(given, "Levels are probabilities")
    if not np.all((levels > 0) & (levels < 1)):
        raise ModelError(f"A level lies between 0 and 1, such as 0.995, not {given!r}.")
    return levels


def whole(value: Any, what: str, least: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ModelError(f"{what} must be a whole number from {least}, not {value!r}.")
    return int(value)


def one_of(given: object, valid: Iterable[str], argument: str) -> None:
    if not isinstance(given, str) or given not in valid:
        raise ModelError(f"`{argument}` cannot be {given!r}. {choices(given, valid)}")


def by_name(given: Mapping[Any, Any], argument: str) -> dict[str, Any]:
    """A mapping with its states and transitions in their standard spelling."""
    named: dict[str, Any] = {}
    for key, value in given.items():
        if spelt(key) in named:
            raise ModelError(f"{argument} names {spelt(key)!r} twice. Keep one of the two.")
        named[spelt(key)] = value
    return named


def state_position(graph: Graph, state: object, argument: str) -> int:
    name = name_of(state)
    if name not in graph.states:
        raise ModelError(
            f"{argument} names {name!r}, which is not a state of the model. {choices(name, graph.states)}"
        )
    return graph.states.index(name)


def named_states(graph: Graph, state: object, argument: str) -> Flags:
    """The states behind one name: itself, "alive" for all live ones, or "a..b" for a run, with both ends."""
    name, positions = name_of(state), np.arange(len(graph.states))
    if name == ALIVE and name not in graph.states:
        return graph.live
    if name in graph.states or _THROUGH not in name:
        return positions == state_position(graph, name, argument)
    first, last = (state_position(graph, end.strip(), argument) for end in name.split(_THROUGH, 1))
    if last < first:
        raise ModelError(f"{argument} names {name!r}, which runs against the model's order. Swap its ends.")
    return (positions >= first) & (positions <= last)


def named_transitions(graph: Graph, event: str, argument: str) -> Flags:
    """The transitions behind "a -> b", or all those into "b". Each side is read by `named_states`."""
    if event in graph.transitions:
        return np.array(graph.transitions) == event
    origin, _, destination = event.rpartition(" -> ")
    chosen = np.ones(len(graph.pairs), dtype=bool)
    for name, ends in ((origin, graph.origin), (destination, graph.destination)):
        if name in graph.states or name == ALIVE or _THROUGH in name:
            chosen &= named_states(graph, name, argument)[ends]
        elif name or ends is graph.destination:
            chosen[:] = False
    return chosen


def marked_states(graph: Graph, given: Any, argument: str) -> Flags:
    """The states that one name, or a list of names, stands for."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not names or isinstance(given, Mapping):
        raise ModelError(f"{argument} is a state or a list of states, not {given!r}.")
    return np.asarray(np.any([named_states(graph, name, argument) for name in names], axis=0))


def starting_mix(graph: Graph, state: object) -> Floats:
    """The probability of each state, from a name or from {name: probability}."""
    mix = np.zeros(len(graph.states))
    shares = by_name(state, "state") if isinstance(state, Mapping) else {name_of(state): 1.0}
    for name, share in shares.items():
        if not is_number(share) or not 0 <= share <= 1:
            raise ModelError(f"The probability of starting in {name!r} lies between 0 and 1, not {share!r}.")
        mix[state_position(graph, name, "state")] = share
    if abs(mix.sum() - 1) > PUBLISHED_ROUNDING * (1 + 1e-9):
        raise ModelError(
            f"The probabilities of the starting states must add up to 1, not {mix.sum():g}. "
            "Add the missing states, or divide by the total."
        )
    return mix / mix.sum()
